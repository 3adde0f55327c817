"""Compare statuses, objectives, duals and rays with HiGHS on many small random LPs.

python -m benchmarks.fuzz [--count 100000]
"""

import argparse
import collections
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from benchmarks.checks import verify
from benchmarks.checks.exact import exact_answer
from benchmarks.problems.random_lps import (
    Answer,
    Case,
    highs_answer,
    in_other_units,
    integer_lp,
    solve_cases,
    with_outliers,
)
from jaxipm import Solution, Status

FAMILIES = ("integer", "other units", "outliers")
SHAPES = ((4, 7), (9, 2), (6, 5))
CHUNK = 500
ACCURACY = 1e-6


def draw(family: str, shape: tuple[int, int], seed: int) -> tuple[Case, Answer, float]:
    """A problem, its answer, and the size below which its objective counts as zero."""
    rng = np.random.default_rng([seed, *shape])
    case = integer_lp(rng, *shape)
    if family == "outliers":
        case = with_outliers(rng, case)
    answer = highs_answer(case)
    if family != "other units":
        return case, answer, 1
    case, factor = in_other_units(rng, case)
    return case, answer._replace(objective=factor * answer.objective), factor


def agrees(solution: Solution, answer: Answer, unit: float) -> bool:
    if solution.status != answer.status:
        return False
    error = abs(solution.objective - answer.objective) if solution.success else 0
    return bool(error <= ACCURACY * max(unit, abs(answer.objective)))


def certified(case: Case, solution: Solution) -> bool:
    """Whether the solution's own duals or ray prove its status."""
    if solution.status == Status.INFEASIBLE:
        return verify.dual_ray_error(case, solution.dual_ray) <= ACCURACY
    if solution.status == Status.UNBOUNDED:
        error = verify.primal_ray_error(case, solution.primal_ray)
    else:
        error = verify.dual_error(
            case, solution.row_duals, solution.reduced_costs, solution.objective
        )
    return max(error, verify.primal_error(case, solution.x)) <= ACCURACY


def outcomes(
    family: str, shape: tuple[int, int], seeds: Sequence[int]
) -> Iterator[tuple[int, str]]:
    """For each seed: the name of a status that is right, or "undecided", or "WRONG"."""
    drawn = [draw(family, shape, seed) for seed in seeds]
    solutions = solve_cases([case for case, _, _ in drawn])
    for seed, (case, answer, unit), solution in zip(seeds, drawn, solutions, strict=True):
        status = Status(solution.status)
        if status not in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
            yield seed, "undecided"
        elif certified(case, solution) and (
            agrees(solution, answer, unit) or agrees(solution, exact_answer(case), unit)
        ):
            yield seed, status.name
        else:
            yield seed, "WRONG"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000, help="the least number of LPs")
    chunks = -(-parser.parse_args().count // (CHUNK * len(FAMILIES) * len(SHAPES)))
    jax.config.update("jax_enable_x64", True)
    for index, family in enumerate(FAMILIES):
        counts: collections.Counter[str] = collections.Counter()
        for shape in SHAPES:
            for chunk in range(index * chunks, (index + 1) * chunks):
                for seed, outcome in outcomes(
                    family, shape, range(chunk * CHUNK, (chunk + 1) * CHUNK)
                ):
                    counts[outcome] += 1
                    if outcome == "WRONG":
                        print(f"wrong: {family}, shape {shape}, seed {seed}")
        print(
            f"{family}: {counts.total()} LPs, {counts['WRONG']} wrong, {dict(counts)}", flush=True
        )


if __name__ == "__main__":
    main()
