"""Measure how `solve_batch` scales: two cores against one, and a million LPs from a memory map.

    python -m benchmarks.scaling [--quick]

It needs Linux, two idle cores, 3 GB of memory and 0.4 GB of temporary disk space. Each measurement
is a process of its own, pinned before JAX starts, so that JAX's threads are pinned too.
"""

import argparse
import multiprocessing
import os
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize

import jaxipm
from benchmarks.problems import workloads

# Each batch is several default chunks for each core, and takes about a second.
BATCHES = {
    "grid-5": (lambda size: workloads.grid(5, size, seed=0), 2**15),
    "dense-10x20": (lambda size: workloads.dense(10, 20, size, seed=0), 2**15),
}
# The best of a few runs discounts other work on the machine.
REPEATS = 4
STREAMED_SIZES = (125_000, 1_000_000)
# Costs are written in blocks of this many problems, and one of each block is checked by HiGHS.
BLOCK = 5_000
MEGABYTE = 1e6


def as_lp(batch: workloads.Batch) -> Any:
    return jaxipm.LP(batch["c"], batch["A_eq"], batch["b_eq"], batch["b_eq"])


def timed(lps: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    found = jaxipm.solve_batch(lps)
    return found, time.perf_counter() - start


def rates(shrink: int) -> dict[str, float]:
    """LPs per second for each batch, after compiling."""
    measured = {}
    for name, (make, size) in BATCHES.items():
        lps = as_lp(make(size // shrink))
        if not jaxipm.solve_batch(lps).success.all():
            raise RuntimeError(f"{name} has unsolved problems")
        measured[name] = len(lps.c) / min(timed(lps)[1] for _ in range(REPEATS))
    return measured


def streamed(size: int, folder: str) -> str:
    """Solve shortest paths whose costs are on disk, and account for the peak resident memory."""
    import jax

    path = Path(folder, "costs")
    with open(path, "wb") as file:
        for start in range(0, size, BLOCK):
            batch = workloads.grid(5, min(BLOCK, size - start), seed=start)
            batch["c"].tofile(file)
    batch["c"] = np.memmap(path, np.float64, "r", shape=(size, batch["c"].shape[1]))
    found, seconds = timed(as_lp(batch))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    results, mapped = sum(leaf.nbytes for leaf in jax.tree.leaves(found)), batch["c"].nbytes
    error = max(
        abs(found.objective[i] / scipy.optimize.linprog(**workloads.instance(batch, i)).fun - 1)
        for i in range(0, size, BLOCK)
    )
    memory = (peak, results, mapped, peak - results - mapped)
    columns = "".join(f"{amount / MEGABYTE:9.0f}" for amount in memory)
    return f"{size:9}{found.success.sum():9}{error:9.0e}{seconds:9.1f}{columns}"


def pinned(cores: list[int], measure: Callable[..., Any], *arguments: Any) -> Any:
    """Call `measure` in a new process, which inherits the affinity of this one."""
    os.sched_setaffinity(0, cores)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure how solve_batch scales.")
    parser.add_argument("--quick", action="store_true", help="try the script on smaller batches")
    quick = parser.parse_args().quick
    cores = sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2:
        parser.error("this needs two cores")

    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(JAX_PLATFORMS="cpu", JAX_ENABLE_X64="1", JAX_COMPILATION_CACHE_DIR=folder)
        one, two = (pinned(cores[:count], rates, 4 if quick else 1) for count in (1, 2))
        print(f"{'LPs per second':16}{'one core':>10}{'two cores':>10}{'ratio':>7}")
        for name in BATCHES:
            print(f"{name:16}{one[name]:10.0f}{two[name]:10.0f}{two[name] / one[name]:7.2f}")

        print("\ngrid-5 from a memory map, with start-up. Memory is in MB.")
        headings = ("LPs", "optimal", "error", "seconds", "peak", "results", "map", "the rest")
        print("".join(f"{heading:>9}" for heading in headings))
        for size in STREAMED_SIZES:
            print(pinned(cores, streamed, size // (12 if quick else 1), folder), flush=True)


if __name__ == "__main__":
    main()
