"""Count the iterations of Algorithm 1 against the kernel, q, theta, the step rule and n.

    JAXIPM_DATA=... python -m benchmarks.kernel_study [PROBLEM ...]

Each problem and step rule is compiled once, with the kernel, theta and tau as traced arguments.
Its counts are kept in results/kernel_study/; delete a file there to measure it again.
"""

import argparse
import csv
import dataclasses
import json
import math
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import lax

import jaxipm
from benchmarks.reports.kernel_study_report import (
    KERNELS,
    RESULTS,
    SMALL,
    THETAS,
    TOL,
    report,
    theta_and_tau,
)
from jaxipm import kernels

SIZES = (10, 30, 100, 300, 1000)
NETLIB_PROBLEMS = 30
# A random LP is dense, so more rows than this would make the thousands of steps (26) too slow.
MOST_ROWS = 20
COST_VECTORS = 3
# A run counts as solved only if its objective is also this close to the reference, relatively.
OBJECTIVE_TOL = 1e-6

# Numbered from 1, because a kernel accepts no smaller parameter.
FAMILIES = {"paper": 1, "power": 2, "self-regular": 3}


@dataclasses.dataclass(frozen=True)
class AnyKernel(kernels.Kernel):
    """The built-in kernels as one, chosen by a traced `family`. It serves one lane."""

    family: Any
    p: Any
    q: Any

    def _psi(self, t: jax.Array) -> jax.Array:
        return self._choose([kernel._psi for kernel in self._members()], t)

    def _psi_for_grad(self, t: jax.Array) -> jax.Array:
        return self._choose([kernel._psi_for_grad for kernel in self._members()], t)

    def _members(self) -> tuple[kernels.Kernel, ...]:
        p, q = self.p, self.q
        return kernels.AminiPeyghami(q), kernels.PowerBarrier(q), kernels.SelfRegular(p, q)

    def _choose(self, formulas: list[Callable[..., jax.Array]], t: jax.Array) -> jax.Array:
        return lax.switch(self.family.reshape(()).astype(int) - 1, formulas, t)


class Problem(NamedTuple):
    """An LP, the cost vectors to try it with, and the optimum for each."""

    lp: jaxipm.LP
    costs: np.ndarray
    optima: list[float]


class Case(NamedTuple):
    """What is compiled once. A setting is a key of `KERNELS` and an entry of `THETAS`."""

    group: str
    name: str
    step: str
    load: Callable[[], Problem]
    settings: list[tuple[str, float | str]]


def random_problem(variables: int, cost_vectors: int) -> Problem:
    """Standard form with a Gaussian A, built around interior primal and dual points."""
    rng, rows = np.random.default_rng(variables), min(variables // 2, MOST_ROWS)
    A = rng.normal(size=(rows, variables))
    b = A @ rng.uniform(0.1, 1, variables)
    costs = [
        rng.normal(size=rows) @ A + rng.uniform(0.1, 1, variables) for _ in range(cost_vectors)
    ]
    optima = [scipy.optimize.linprog(c, A_eq=A, b_eq=b).fun for c in costs]
    return Problem(jaxipm.LP(costs[0], A, b, b), np.stack(costs), optima)


def identity_problem(variables: int) -> Problem:
    """A = [I I], b = 2e, c = (-e, 0), whose solution is x = (2e, 0)."""
    rows = variables // 2
    A = scipy.sparse.hstack([scipy.sparse.eye(rows)] * 2)
    c, b = np.repeat([-1.0, 0.0], rows), np.full(rows, 2.0)
    return Problem(jaxipm.LP(c, A, b, b), c[None], [-2.0 * rows])


def netlib_problem(path: Path, optimum: float) -> Problem:
    lp = jaxipm.read_mps(path)
    return Problem(lp, np.asarray(lp.c)[None], [optimum])


def cases(netlib: Path) -> Iterator[Case]:
    searched = [(kernel, theta) for kernel in KERNELS for theta in (0.5, 0.9)]
    others = [theta for theta in THETAS if theta not in (0.5, 0.9)]
    searched += [(kernel, theta) for kernel in ("paper q=1", "logarithmic") for theta in others]
    for size in SIZES:
        random, identity = partial(random_problem, size), partial(identity_problem, size)
        yield Case(
            "random", f"random-{size}", "line_search", partial(random, COST_VECTORS), searched
        )
        yield Case("[I I]", f"identity-{size}", "line_search", identity, searched)
        yield Case("random", f"random-{size}", "theory", partial(random, 1), affordable(size))
        if size in (10, 100):
            yield Case("[I I]", f"identity-{size}", "theory", identity, affordable(size))
    with open(netlib / "reference.csv") as file:
        rows = sorted(csv.DictReader(file), key=lambda row: int(row["nonzeros"]))
    for row in rows[:NETLIB_PROBLEMS]:
        load = partial(netlib_problem, netlib / f"{row['name']}.mps.gz", float(row["objective"]))
        yield Case("Netlib", row["name"], "line_search", load, searched)


def affordable(size: int) -> list[tuple[str, float | str]]:
    """The settings for the step (26). Both its count and the cost of a step grow with the size."""
    settings: list[tuple[str, float | str]] = [("paper q=1", 0.5), ("paper q=1", SMALL)]
    if size <= 300:
        settings += [("paper q=2", 0.5), ("paper q=3", 0.5), ("paper q=log n", 0.5)]
    if size <= 100:
        settings += [("logarithmic", 0.5), ("power q=3", 0.5), ("logarithmic", SMALL)]
        settings += [("paper q=1", 0.1), ("paper q=1", 0.9)]
    return settings


def count_pairs(lp: jaxipm.LP) -> int:
    """The paper's n: one pair for each finite bound of an inequality, and the embedding's own."""
    bounds = (lp.lower, lp.upper), (lp.row_lower, lp.row_upper)
    return 1 + sum(
        int((np.isfinite(side) & (lower != upper)).sum())
        for lower, upper in bounds
        for side in (lower, upper)
    )


def measure(case: Case) -> dict[str, Any]:
    """Compile, then run every setting. Times are CPU seconds of this process."""
    lp, costs, optima = case.load()
    n = count_pairs(lp)

    def solve(c: jax.Array, kernel: AnyKernel, method: jaxipm.PathFollowing) -> jaxipm.Solution:
        problem = jaxipm.LP(
            c, lp.A, lp.row_lower, lp.row_upper, lp.lower, lp.upper, lp.offset, lp.maximize
        )
        return jaxipm.solve(problem, method=method, kernel=kernel, tol=TOL)

    def arguments(name: str, theta: float | str) -> tuple[AnyKernel, jaxipm.PathFollowing]:
        family, p, q = KERNELS[name]
        kernel = AnyKernel(FAMILIES[family], p, q or math.log(n))
        return kernel, jaxipm.PathFollowing(*theta_and_tau(theta, n), case.step)

    # A few dozen steps do not repay the time that XLA spends on optimising.
    jax.config.update("jax_disable_most_optimizations", case.step == "line_search")
    start = time.process_time()
    compiled = jax.jit(solve).lower(costs[0], *arguments(*case.settings[0])).compile()
    ready, runs = time.process_time(), []
    for kernel, theta in case.settings:
        for c, optimum in zip(costs, optima, strict=True):
            solution = compiled(c, *arguments(kernel, theta))
            error = abs(float(solution.objective) - optimum) / (1 + abs(optimum))
            runs.append(
                {
                    "kernel": kernel,
                    "theta": theta,
                    "iterations": int(solution.iterations),
                    "status": jaxipm.Status(int(solution.status)).name,
                    "solved": bool(solution.success) and error <= OBJECTIVE_TOL,
                }
            )
    times = {"compile_time": ready - start, "run_time": time.process_time() - ready}
    return {
        "group": case.group,
        "name": case.name,
        "step": case.step,
        "n": n,
        **times,
        "runs": runs,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", help="measure only these, and write no report")
    only = parser.parse_args().problems
    if "JAXIPM_DATA" not in os.environ:
        parser.error("set JAXIPM_DATA to the folder that holds netlib/")
    jax.config.update("jax_enable_x64", True)
    RESULTS.mkdir(parents=True, exist_ok=True)
    results = []
    for case in cases(Path(os.environ["JAXIPM_DATA"]) / "netlib"):
        if only and case.name not in only:
            continue
        path = RESULTS / f"{case.name}-{case.step}.json"
        if not path.exists():
            path.write_text(json.dumps(measure(case)))
        results.append(result := json.loads(path.read_text()))
        print(
            f"{case.name:14} {case.step:12} n = {result['n']:<5} "
            f"solved {sum(run['solved'] for run in result['runs'])}/{len(result['runs'])}, "
            f"compile {result['compile_time']:.1f} s, run {result['run_time']:.1f} s",
            flush=True,
        )
    if not only:
        report(results)


if __name__ == "__main__":
    main()
