"""The disk cache of compiled kernels: when it is reused, and what happens when it can't be."""

import errno
import gc
import tempfile
from pathlib import Path

import llvmlite.binding
import numba
import numpy as np
import pytest

from _cascade_core import jit, kernel_cache
from cascade_agents import AGENTS, make_agent
from cascade_agents.fast.numerics.top_k import count_above
from cascade_gym.experiments import run
from scenes import make
from stored.my_classes import Impatient

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
REAL_BASE_FOLDERS = kernel_cache._base_folders


@pytest.fixture(autouse=True)
def _an_empty_cache(monkeypatch):
    monkeypatch.setattr(kernel_cache, "_base_folders", lambda: ["cache", "spare"])
    monkeypatch.setattr(kernel_cache, "LONGEST_FOLDER", 10_000)


def is_loaded_for_a_new_caller(**options):
    """Call a freshly declared kernel from compiled code, and return whether the cache had it."""
    count = jit.kernel(count_above.py_func)
    assert numba.njit(**options)(lambda scores: count(scores, 1.5))(np.arange(5.0)) == 3
    return bool(count.stats.cache_hits)


def is_loaded_for_python():
    """Call a freshly declared kernel from Python, and return whether the cache had it."""
    count = jit.compile_for(jit.kernel(count_above.py_func), np.arange(5.0), 1.5)
    assert count(np.arange(5.0), 1.5) == 3
    assert gc.isenabled()
    return bool(count.stats.cache_hits)


either_caller = pytest.mark.parametrize(
    "is_loaded", [is_loaded_for_a_new_caller, is_loaded_for_python]
)


def test_an_inlined_kernel_is_cached_separately():
    loaded = [is_loaded_for_a_new_caller(forceinline=flag) for flag in (False, True, False, True)]
    assert loaded == [False, False, True, True]


@pytest.mark.parametrize(
    ("is_loaded", "expected"),
    [(is_loaded_for_a_new_caller, [False, True]), (is_loaded_for_python, [False, False, True])],
)
@pytest.mark.parametrize("file", ["*.nbc", "*.nbi"])
def test_a_damaged_kernel_is_compiled_again(is_loaded, expected, file):
    is_loaded()
    (code,) = Path("cache").rglob(file)
    code.write_bytes(code.read_bytes()[:100])
    assert [is_loaded() for _ in expected] == expected


@either_caller
def test_a_full_disk_only_prevents_caching(is_loaded, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.replace", full)
    assert [is_loaded(), is_loaded()] == [False, False]


@either_caller
def test_with_no_folder_it_is_compiled_each_time(is_loaded):
    for name in ("cache", "spare"):
        Path(name).write_text("a file in the way")
    assert [is_loaded(), is_loaded()] == [False, False]


@either_caller
def test_a_folder_that_refuses_writes_never_reaches_tempfile(is_loaded, monkeypatch):
    """On Windows, `tempfile` would try about two billion file names in such a folder."""
    touch, temporary_file = Path.touch, tempfile.TemporaryFile
    tried = []

    def refusing(path):
        if path.is_relative_to(Path.cwd() / "cache"):
            raise PermissionError(errno.EACCES, "Access is denied")
        touch(path)

    def recording(dir):
        tried.append(Path(dir).relative_to(Path.cwd()).parts[0])
        return temporary_file(dir=dir)

    monkeypatch.setattr(Path, "touch", refusing)
    monkeypatch.setattr(tempfile, "TemporaryFile", recording)
    assert [is_loaded(), is_loaded()] == [False, True]
    assert set(tried) == {"spare"}


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (llvmlite.binding, "get_host_cpu_name", lambda: "another"),
        (llvmlite.binding, "get_host_cpu_features", lambda: llvmlite.binding.FeatureMap(avx=False)),
        (llvmlite.binding, "get_process_triple", lambda: "riscv64-unknown-linux-gnu"),
        (numba.config, "CPU_NAME", "generic"),
    ],
)
def test_another_cpu_gets_another_folder(owner, name, value, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_build_digest", kernel_cache._build_digest.__wrapped__)
    here, again = kernel_cache.folder_for("key"), kernel_cache.folder_for("key")
    monkeypatch.setattr(owner, name, value)
    assert here == again != kernel_cache.folder_for("key")


def test_a_folder_that_is_too_deep_for_windows_is_skipped(monkeypatch):
    monkeypatch.setattr(kernel_cache, "LONGEST_FOLDER", len(str(kernel_cache.folder_for("key"))))
    monkeypatch.setattr(kernel_cache, "_base_folders", lambda: ["deeper", "spare"])
    assert [is_loaded_for_python(), is_loaded_for_python()] == [False, True]
    assert (Path("deeper").exists(), Path("spare").exists()) == (False, True)


@pytest.mark.slow
def test_numbas_file_names_fit_the_path_length_reserved_for_them(monkeypatch):
    """This measures the real cache, after running every agent and a compiled click model."""
    monkeypatch.setattr(kernel_cache, "_base_folders", REAL_BASE_FOLDERS)
    env = make("SVDCascadeBandit-v0", horizon=2, click_model=Impatient())
    for name in AGENTS:
        run(make_agent(name, env, 0), env)
    root = kernel_cache.folder_for("key").parent
    added = [
        path.relative_to(folder) for folder in root.iterdir() for path in folder.rglob("*.nbc")
    ]
    assert any("expected_reward_" in path.name for path in added)
    # numba first writes each file under a name that ends in ".tmp." and 16 digits.
    assert max(len(f"/{path}.tmp.") + 16 for path in added) <= kernel_cache.ADDED_BY_NUMBA
