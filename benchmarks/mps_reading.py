"""Check that `read_mps` takes linear time, on one MPS file and on ten times as much.

    python -m benchmarks.mps_reading [FILE]

FILE defaults to the largest Netlib problem under $JAXIPM_DATA. The larger file holds ten
independent copies of its problem, so rows, columns and nonzeros all grow tenfold.
"""

import argparse
import gzip
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse

from jaxipm import LP
from jaxipm.io import read_mps, write_mps

GROWTH = 10
# The best of a few runs discounts other work on the machine.
REPEATS = 3


def largest_netlib_file(data: Path) -> Path:
    files = (data / "netlib").glob("*.mps.gz")
    return max(files, key=lambda path: len(gzip.decompress(path.read_bytes())))


def replicated(lp: LP, copies: int) -> LP:
    vectors = (lp.c, lp.row_lower, lp.row_upper, lp.lower, lp.upper)
    c, row_lower, row_upper, lower, upper = (np.tile(vector, copies) for vector in vectors)
    return LP(c, scipy.sparse.block_diag([lp.A] * copies), row_lower, row_upper, lower, upper)


def timed_read(label: str, path: Path) -> float:
    """Print and return the processor time of reading `path`."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        lp = read_mps(path)
        times.append(time.process_time() - start)
    print(f"{label:20}{path.stat().st_size / 1e6:7.1f} MB{lp.A.nnz:10} nonzeros{min(times):7.2f} s")
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description="Check that read_mps takes linear time.")
    parser.add_argument("file", nargs="?", type=Path)
    source = parser.parse_args().file
    if source is None and "JAXIPM_DATA" not in os.environ:
        parser.error("give a file or set JAXIPM_DATA")
    source = source or largest_netlib_file(Path(os.environ["JAXIPM_DATA"]))
    timed_read(source.name, source)
    lp, seconds = read_mps(source), {}
    with tempfile.TemporaryDirectory() as folder:
        for copies in (1, GROWTH):
            path = Path(folder, f"{copies}.mps")
            write_mps(replicated(lp, copies), path)
            seconds[copies] = timed_read(f"rewritten x {copies}", path)
    print(f"time ratio {seconds[GROWTH] / seconds[1]:.1f} (linear is {GROWTH})")


if __name__ == "__main__":
    main()
