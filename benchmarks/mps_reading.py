"""Check that `read_mps` and `read_lp` take linear time and memory.

    python -m benchmarks.mps_reading [FILE]

FILE is an MPS file, by default the largest Netlib problem under $JAXIPM_DATA. Its problem is
written in each format, once and as ten independent copies, so that rows, columns and nonzeros all
grow tenfold. HiGHS writes the LP files.
"""

import argparse
import gzip
import os
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import highspy
import numpy as np
import scipy.sparse

from jaxipm import LP, read_lp, read_mps, write_mps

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


def write_lp(lp: LP, path: Path) -> None:
    write_mps(lp, path.with_suffix(".mps"))
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path.with_suffix(".mps")))
    highs.writeModel(str(path))


def write_lp_with_long_lines(lp: LP, path: Path) -> None:
    """Each section's content becomes one line."""
    write_lp(lp, path)
    path.write_text(path.read_text().replace("\n ", " "))


FORMATS = {
    "MPS": (".mps", write_mps, read_mps),
    "LP": (".lp", write_lp, read_lp),
    "LP, long lines": (".lp", write_lp_with_long_lines, read_lp),
}


def measure(label: str, read: Callable[[Path], LP], path: Path) -> np.ndarray:
    """Print and return the processor time and the peak memory of reading `path`."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        read(path)
        times.append(time.process_time() - start)
    tracemalloc.start()  # It slows Python down, so it gets a run of its own.
    nonzeros = read(path).A.nnz
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    print(
        f"{label:22}{path.stat().st_size / 1e6:7.1f} MB{nonzeros:10} nonzeros"
        f"{min(times):7.2f} s{peak / 1e6:8.1f} MB at the peak"
    )
    return np.array([min(times), peak])


def main() -> None:
    parser = argparse.ArgumentParser(description="Check that reading takes linear time and memory.")
    parser.add_argument("file", nargs="?", type=Path)
    source = parser.parse_args().file
    if source is None and "JAXIPM_DATA" not in os.environ:
        parser.error("give a file or set JAXIPM_DATA")
    source = source or largest_netlib_file(Path(os.environ["JAXIPM_DATA"]))
    measure(source.name, read_mps, source)
    lp = read_mps(source)
    with tempfile.TemporaryDirectory() as folder:
        for name, (suffix, write, read) in FORMATS.items():
            path, costs = Path(folder, f"model{suffix}"), []
            for copies in (1, GROWTH):
                write(replicated(lp, copies), path)
                costs.append(measure(f"{name} x {copies}", read, path))
            seconds, memory = costs[1] / costs[0]
            print(f"{name}: time x {seconds:.1f}, memory x {memory:.1f} (linear is {GROWTH})")


if __name__ == "__main__":
    main()
