"""Solve the public problems at the default options, and check every answer.

    python -m benchmarks.netlib [SET ...] [--peers] [--only NAME ...]

The sets are netlib, small, shuffled, infeasible, unbounded, kennington and reported. "small" is the
part of Netlib with at most 1,000 rows and 20,000 nonzeros. The default is all the others.
Each problem runs in a fresh process, so that its compile time and peak memory are its own.
"""

import argparse
import concurrent.futures
import json
import multiprocessing
import os
import resource
import statistics
import time
from pathlib import Path

import jax
import numpy as np

from benchmarks.checks import verify
from benchmarks.peers import sparse_peers
from benchmarks.problems import problem_sets
from benchmarks.problems.problem_sets import Entry
from jaxipm import LP, Solution, Status, solve

ACCURACY = 1e-6
LINE = (
    "{name:22} {verdict:9} {status:15} {iterations:3} its  "
    "compile {compile:5.1f} s ({compile_wall:.1f} s elapsed)  run {run:7.3f} s"
)
DECIDED = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)


def objective_is_right(objective: float, entry: Entry) -> bool:
    return bool(abs(objective - entry.objective) <= ACCURACY * max(1, abs(entry.objective)))


def verdict(lp: LP, solution: Solution, entry: Entry) -> str:
    """One of "right", "undecided" and "WRONG". A ray counts only if it verifies."""
    status = Status(solution.status)
    if status not in DECIDED:
        return "undecided"
    if status is Status.OPTIMAL:
        proved = status is entry.status and objective_is_right(solution.objective, entry)
    elif status is Status.INFEASIBLE:
        proved = verify.dual_ray_error(lp, solution.dual_ray) <= ACCURACY
    else:
        errors = (
            verify.primal_ray_error(lp, solution.primal_ray),
            verify.primal_error(lp, solution.x),
        )
        proved = max(errors) <= ACCURACY
    return "right" if proved and status is entry.status else "WRONG"


def measure_peer(name: str, lp: LP, entry: Entry) -> dict:
    outcome = sparse_peers.run(name, lp)
    right = outcome.optimal and objective_is_right(outcome.objective + lp.offset, entry)
    label = "right" if right else "WRONG" if outcome.optimal else "undecided"
    return {"verdict": label, "iterations": outcome.iterations, "run": outcome.seconds}


def measure(entry: Entry, peers: bool) -> dict:
    """Times are processor seconds. Compiling includes tracing and the symbolic analysis."""
    jax.config.update("jax_enable_x64", True)
    lp = entry.load()
    rivals = {name: measure_peer(name, lp, entry) for name in sparse_peers.PEERS if peers}
    solver = jax.jit(
        lambda c: solve(LP(c, lp.A, lp.row_lower, lp.row_upper, lp.lower, lp.upper, lp.offset))
    )
    start, wall_start = time.process_time(), time.perf_counter()
    compiled = solver.lower(lp.c).compile()
    ready, wall_ready = time.process_time(), time.perf_counter()
    solution = jax.device_get(compiled(lp.c))
    row = {
        "name": entry.name,
        "verdict": verdict(lp, solution, entry),
        "status": Status(solution.status).name,
        "iterations": int(solution.iterations),
        "compile": ready - start,
        "compile_wall": wall_ready - wall_start,
        "run": time.process_time() - ready,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }
    return row | rivals


def summary(label: str, rows: list[dict]) -> str:
    verdicts = [row["verdict"] for row in rows]
    text = (
        f"{label}: {verdicts.count('right')} of {len(rows)} right, "
        f"{verdicts.count('WRONG')} wrong, "
        f"median {statistics.median(row['iterations'] for row in rows):g} iterations"
    )
    for column, unit in (("compile", "s"), ("run", "s"), ("gigabytes", "GB")):
        if column in rows[0]:
            values = [row[column] for row in rows]
            text += f", {column} median {np.median(values):.3g} max {max(values):.3g} {unit}"
    return text


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "sets",
        nargs="*",
        metavar="SET",
        default=[name for name in problem_sets.SETS if name != "small"],
    )
    parser.add_argument("--only", nargs="+", metavar="NAME", help="just these problems")
    parser.add_argument(
        "--peers", action="store_true", help="run HiGHS, Clarabel and PIQP on netlib"
    )
    parser.add_argument("--jobs", type=int, default=1, help="problems at once; this slows each")
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    arguments.output.mkdir(exist_ok=True)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Idle threads spin, which would count.
    context = multiprocessing.get_context("spawn")
    for name in arguments.sets:
        entries = [e for e in problem_sets.SETS[name]() if e.name in (arguments.only or [e.name])]
        peers, rows = arguments.peers and name in ("netlib", "small"), []
        with concurrent.futures.ProcessPoolExecutor(
            arguments.jobs, context, max_tasks_per_child=1
        ) as pool:
            for row in pool.map(measure, entries, [peers] * len(entries)):
                rows.append(row)
                print(LINE.format(**row), flush=True)
        if not rows:
            continue
        (arguments.output / f"{name}.json").write_text(json.dumps(rows, indent=1))
        print(summary(name, rows))
        for peer in sparse_peers.PEERS if peers else ():
            print(summary(f"  {peer}", [row[peer] for row in rows]))


if __name__ == "__main__":
    main()
