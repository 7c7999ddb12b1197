import gc
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

# Test processes share the cores, so libraries' own threads would only fight.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

# Compiling and importing make many lasting objects, which the collector would keep going over.
gc.set_threshold(50_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def blank_figures(monkeypatch):
    """For tests that never look at a report's pictures, which take half a second to draw."""
    for kind in ("png", "pdf"):
        monkeypatch.setattr(f"cascade_gym.reports.figures.charts.{kind}", lambda *_, **__: b"blank")


@pytest.fixture(scope="session")
def _spare_executor():
    import spare_workers

    yield spare_workers.SpareExecutor
    spare_workers.stop_all()


@pytest.fixture
def spare_workers(_spare_executor, monkeypatch):
    """For tests that need runs to go to other processes, but not to new ones as scripts do."""
    monkeypatch.setattr("joblib.externals.loky.ProcessPoolExecutor", _spare_executor)


@pytest.fixture
def real_data():
    folder = os.environ.get("CASCADE_GYM_DATA")
    if not folder:
        pytest.skip("CASCADE_GYM_DATA doesn't name a folder of real data (see CONTRIBUTING.md)")
    return Path(folder)


@pytest.fixture
def cluster(tmp_path_factory, request):
    """A client of a real scheduler. It has one worker, or as many as the fixture's parameter."""
    from command import wait_until  # It loads NumPy, which must wait for the settings above.

    distributed, processes = pytest.importorskip("distributed"), []

    def start(*words):
        folder = tmp_path_factory.mktemp("dask")
        command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
        return folder

    try:
        card = start("scheduler", "--port", "0", "--scheduler-file", "card.json") / "card.json"
        wait_until(lambda: card.exists() and card.read_text().strip().endswith("}"))
        address = json.loads(card.read_text())["address"]
        for _ in range(n_workers := getattr(request, "param", 1)):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(n_workers, timeout=120)
            yield client
    finally:
        for process in processes:
            process.kill()
            process.wait()
