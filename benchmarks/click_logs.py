"""Time a click log's reading and fitting, and a log 100 times as long.

Run: python benchmarks/click_logs.py TRAIN.txt.gz, with a log in one of Yandex's layouts.
"""

import gzip
import sys
import tempfile
import time
import warnings
from pathlib import Path

from cascade_gym.data import fit_clicks, read_clicks
from ratings_load import measure

WHOLE = """
import warnings; warnings.simplefilter("ignore")
from cascade_gym.data import fit_clicks, read_clicks
import cascade_gym.data.clicks.rows, cascade_gym.data.tables.reader
started = time.perf_counter()
fit_clicks(read_clicks(sys.argv[1]), "pbm")
"""

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    log = read_clicks(path := Path(sys.argv[1]))
    started = time.perf_counter()
    fit_clicks(log, "pbm")
    print(f"The position-based fit of {len(log):,} pages: {time.perf_counter() - started:.3f} s")
    lines = gzip.decompress(path.read_bytes()).splitlines(keepends=True)
    with tempfile.TemporaryDirectory() as folder:
        with gzip.open(long := Path(folder, "long.txt.gz"), "wb", compresslevel=1) as file:
            for copy in range(100):  # Each with sessions of its own.
                file.write(b"".join(b"%d-%s" % (copy, line) for line in lines))
        once = sorted(measure(WHOLE, path)[0] for _ in range(5))[2]
        seconds, peak = measure(WHOLE, long)
    print(
        f"Read and fitted: {once:.2f} s. 100 times as long: {seconds / once:.0f}x, {peak:.2f} GiB"
    )
