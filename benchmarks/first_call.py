"""Time the first plain calls on small concrete LPs, compilation included.

    python -m benchmarks.first_call [--beside CHECKOUT] [--repeats N] [--vertex]

Each run is a fresh process on one core with no compilation cache. It solves six LPs of different
shapes one after another. The clock starts once `linprog` is imported, and counts the process's own
CPU time, which a busy machine disturbs less than it does the wall clock.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize

# Inequalities, equalities, variables and bounds, as in the exercises of a first course.
SHAPES = [
    (1, 0, 2, (0, 3)),
    (3, 0, 2, (0, None)),
    (2, 1, 4, (0, None)),
    (0, 5, 9, (0, None)),
    (8, 2, 6, (-1, 2)),
    (10, 0, 20, (0, None)),
]
# A hundred times the default tolerance.
AGREEMENT = 1e-6


def problems() -> list[tuple[Any, ...]]:
    """Arguments of `linprog`. Positive rows bound x, and x = 1 is feasible."""
    random, found = np.random.default_rng(0), []
    for inequalities, equalities, n, bounds in SHAPES:
        A_ub, A_eq = (random.uniform(0.1, 1, (m, n)) for m in (inequalities, equalities))
        c = -random.uniform(0.1, 1, n)
        found.append((c, A_ub, A_ub.sum(axis=1) + 1, A_eq, A_eq.sum(axis=1), bounds))
    return found


def seconds_here(checkout: Path, vertex: bool) -> list[float]:
    """The time of each call in this process, which must not have imported jaxipm yet."""
    sys.path.insert(0, str(checkout))
    import jax

    import jaxipm

    if not Path(jaxipm.__file__).is_relative_to(checkout):
        raise SystemExit(f"{checkout} holds no jaxipm")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    linprog, options, seconds = jaxipm.linprog, {"vertex": True} if vertex else {}, []
    for arguments in problems():
        start = time.process_time()
        result = jax.block_until_ready(linprog(*arguments, **options))
        seconds.append(time.process_time() - start)
        np.testing.assert_equal(int(result.status), 0)
        np.testing.assert_allclose(result.fun, scipy.optimize.linprog(*arguments).fun, AGREEMENT)
    return seconds


def seconds_in_fresh_process(checkout: Path, vertex: bool) -> list[float]:
    command = [sys.executable, "-P", __file__, "--child", str(checkout), *["--vertex"] * vertex]
    settings = ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS")
    environment = {name: value for name, value in os.environ.items() if name not in settings}
    return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the first calls on small concrete LPs.")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="another copy of jaxipm")
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    parser.add_argument("--vertex", action="store_true", help="ask this checkout for vertices")
    parser.add_argument("--child", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(seconds_here(arguments.child, arguments.vertex)))
        return
    if arguments.repeats < 1:
        parser.error("--repeats must be positive")
    if hasattr(os, "sched_setaffinity"):  # The fresh processes inherit this.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    here = next(path for path in Path(__file__).resolve().parents if (path / "jaxipm").is_dir())
    contenders = [(here, arguments.vertex)]
    if arguments.beside:
        contenders.append((arguments.beside.resolve(), False))
    runs = [
        [seconds_in_fresh_process(*contender) for contender in contenders]
        for _ in range(arguments.repeats)
    ]
    for label, calls in {"first call": 1, "six shapes": len(SHAPES)}.items():
        own, *others = (
            statistics.median(sum(seconds[:calls]) for seconds in repeats)
            for repeats in zip(*runs, strict=True)
        )
        beside = (f", against {other:.2f} s: {other / own:.1f} times sooner" for other in others)
        print(f"{label}: {own:.2f} s{''.join(beside)}")


if __name__ == "__main__":
    main()
