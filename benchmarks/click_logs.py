"""Time the reading of click logs, at two sizes.

Run: python benchmarks/click_logs.py, for made-up logs with one page a row. Give it TRAIN.txt.gz, a
log in one of Yandex's layouts, to time that and its fit instead.
"""

import gzip
import json
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from ratings_load import MEASURE

PAGES, QUERIES = 1_000_000, 20_000
READY = """
import warnings; warnings.simplefilter("ignore")
from cascade_gym.data import fit_clicks, read_clicks
import cascade_gym.data.clicks.lists, cascade_gym.data.clicks.rows, cascade_gym.data.formats
started = time.perf_counter()
"""
ROWS = {
    "flags.tsv": lambda query, items, clicks: f"1\t{query}\t{items}\t{clicks}",
    "joined.tsv": lambda query, items, clicks: (
        f"{query}\t" + " ".join(map("N{}-{}".format, items, clicks))
    ),
    "ids.jsonl": lambda query, items, clicks: json.dumps(
        {
            "query": f"q{query}",
            "results": [f"d{item}" for item in items],
            "clicked": [f"d{item}" for item, click in zip(items, clicks, strict=True) if click],
        }
    ),
}
ROWS["thin.tsv"] = ROWS["flags.tsv"]  # Hardly any query and item come together twice.
ROWS["growing.tsv"] = ROWS["flags.tsv"]  # The catalogue grows with the log.


def measure(load, path):
    """Return the CPU seconds and the peak GiB of a new process."""
    code = MEASURE.format(READY + load).replace("perf_counter", "process_time")
    return list(map(float, subprocess.check_output([sys.executable, "-c", code, path]).split()))


def generate(path, n_pages):
    import numpy as np

    rng = np.random.default_rng(0)
    n_queries = QUERIES * n_pages // PAGES if path.name == "growing.tsv" else QUERIES
    with path.open("w") as file:
        for _ in range(n_pages // 10_000):
            queries = rng.integers(n_queries, size=10_000)
            items = rng.random((10_000, 30)).argsort()[:, :10] + 30 * queries[:, None]
            if path.name == "thin.tsv":
                queries = rng.integers(n_pages, size=10_000)
            clicks = (rng.random(items.shape) < 0.1).astype(int)
            pages = zip(queries.tolist(), items.tolist(), clicks.tolist(), strict=True)
            file.writelines(ROWS[path.name](*page) + "\n" for page in pages)


def one_page_a_row(folder):
    for name in ROWS:
        found = []
        for n_pages in (PAGES // 10, PAGES):
            with ProcessPoolExecutor(1) as pool:  # A child inherits its parent's peak memory.
                pool.submit(generate, folder / name, n_pages).result()
            found.append(measure("read_clicks(sys.argv[1])", folder / name))
        (short, small), (seconds, peak) = found
        print(
            f"{name}: {PAGES:,} pages in {seconds:.1f} s and {peak:.2f} GiB, "
            f"{seconds / short:.1f}x and {peak / small:.1f}x those of a tenth"
        )


def yandex(folder, path):
    from cascade_gym.data import fit_clicks, read_clicks

    warnings.simplefilter("ignore")
    log = read_clicks(path)
    started = time.process_time()
    fit_clicks(log, "pbm")
    print(f"The position-based fit of {len(log):,} pages: {time.process_time() - started:.3f} s")
    lines = gzip.decompress(path.read_bytes()).splitlines(keepends=True)
    with gzip.open(long := folder / "long.txt.gz", "wb", compresslevel=1) as file:
        for copy in range(100):  # Each with sessions of its own.
            file.write(b"".join(b"%d-%s" % (copy, line) for line in lines))
    whole = 'fit_clicks(read_clicks(sys.argv[1]), "pbm")'
    once = sorted(measure(whole, path)[0] for _ in range(5))[2]
    seconds, peak = measure(whole, long)
    print(
        f"Read and fitted: {once:.2f} s. 100 times as long: {seconds / once:.0f}x, {peak:.2f} GiB"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[1:]:
            yandex(Path(scratch), Path(sys.argv[1]))
        else:
            one_page_a_row(Path(scratch))
