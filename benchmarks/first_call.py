"""Time plain calls in a fresh process, with all tracing and compiling included.

    python -m benchmarks.first_call [CASE ...] [--beside CHECKOUT] [--repeats N]

small     the first call on a small LP
shapes    six dense LPs of different shapes, about 70 x 70
repeated  1,000 calls on LPs of one shape, 10 x 20 and then 50 x 100
medium    read_mps and a solve, for five Netlib problems of a few hundred rows
largest   the same for the five largest
netlib    the same for all 98, beside HiGHS

Each run has one core and no compilation cache. The clock starts once jaxipm's functions are
imported, and counts the process's own time.
"""

import argparse
import csv
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import scipy.optimize

MEDIUM = "sc205", "scfxm1", "bandm", "e226", "share1b"
LARGEST = "stocfor3", "maros-r7", "fit2d", "dfl001", "qap15"
DENSE = {
    "small": [(1, 2)],
    "shapes": [(60, 70), (70, 65), (75, 80), (66, 72), (80, 60), (71, 71)],
    "repeated 10 x 20": [(10, 20)] * 1000,
    "repeated 50 x 100": [(50, 100)] * 1000,
}
# A hundred times the default tolerance.
AGREEMENT = 1e-6
# This many answers of a run are checked against SciPy.
CHECKED = 6
# HiGHS's simplex method can take far longer than this on the largest problems.
HIGHS_LIMIT = 60.0


def netlib() -> dict[Path, float]:
    folder = Path(os.environ["JAXIPM_DATA"]) / "netlib"
    with (folder / "reference.csv").open() as file:
        rows = list(csv.DictReader(file))
    return {folder / f"{row['name']}.mps.gz": float(row["objective"]) for row in rows}


def seconds_here(checkout: Path, job: str) -> float:
    """In a process that has not imported jaxipm yet. A job is a key of `DENSE`, or a file."""
    sys.path.insert(0, str(checkout))
    import jax

    import jaxipm

    if not Path(jaxipm.__file__).is_relative_to(checkout):
        raise SystemExit(f"{checkout} holds no jaxipm")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    linprog, read_mps, solve = jaxipm.linprog, jaxipm.read_mps, jaxipm.solve
    rng = np.random.default_rng(0)
    matrices = [rng.uniform(0.1, 1, shape) for shape in DENSE.get(job, [])]
    lps = [(-rng.uniform(0.1, 1, A.shape[1]), A, A.sum(axis=1)) for A in matrices]
    start = time.process_time()
    results = [linprog(*lp) for lp in lps] or [solve(read_mps(job))]
    found = [float(result.fun if lps else result.objective) for result in results]
    seconds = time.process_time() - start
    expected = [scipy.optimize.linprog(*lp).fun for lp in lps[:CHECKED]] or [netlib()[Path(job)]]
    assert all(result.success for result in results), job
    np.testing.assert_allclose(found[:CHECKED], expected, AGREEMENT, AGREEMENT, err_msg=job)
    return seconds


def seconds_in_fresh_process(checkout: Path, job: str) -> float:
    command = [sys.executable, "-P", "-W", "ignore", __file__, job, "--child", str(checkout)]
    settings = ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS")
    environment = {name: value for name, value in os.environ.items() if name not in settings}
    return float(subprocess.check_output(command, env=environment))


def highs_seconds(file: str) -> float:
    """Reading and solving, at its default options but for `HIGHS_LIMIT`."""
    import highspy

    model, start = highspy.Highs(), time.process_time()
    model.setOptionValue("output_flag", False)
    model.setOptionValue("time_limit", HIGHS_LIMIT)
    model.readModel(file)
    model.run()
    return time.process_time() - start


def jobs(case: str) -> list[str]:
    if names := [name for name in DENSE if name.startswith(case)]:
        return names
    chosen = {"medium": MEDIUM, "largest": LARGEST, "netlib": None}[case]
    return [str(file) for file in netlib() if not chosen or file.name.split(".")[0] in chosen]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", default=["small", "shapes", "repeated"])
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="another copy of jaxipm")
    parser.add_argument("--repeats", type=int, default=1, help="runs to take the median of")
    parser.add_argument("--child", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(seconds_here(arguments.child, *arguments.cases))
        return
    if hasattr(os, "sched_setaffinity"):  # The fresh processes inherit this.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    here = Path(__file__).resolve().parents[1]
    checkouts = [here, *([arguments.beside.resolve()] if arguments.beside else [])]
    for case in arguments.cases:
        rows = []
        for job in jobs(case):
            runs = [
                [seconds_in_fresh_process(checkout, job) for checkout in checkouts]
                for _ in range(arguments.repeats)
            ]
            own, *others = map(statistics.median, zip(*runs, strict=True))
            rows.append([own, *others, *([highs_seconds(job)] if case == "netlib" else [])])
            beside = (f", against {other:.3g} s: {other / own:.2g} times" for other in rows[-1][1:])
            print(f"{Path(job).name}: {own:.2f} s{''.join(beside)}", flush=True)
        if case == "netlib":
            print(
                "median", np.median(rows, axis=0).round(3), "in all", np.sum(rows, axis=0).round()
            )


if __name__ == "__main__":
    main()
