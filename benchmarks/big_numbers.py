"""Judge LPs with huge costs, bounds and entries in exact arithmetic, in both precisions.

    python -m benchmarks.big_numbers [FAMILY ...] [--count 100000] [--dtypes float64 float32]
    python -m benchmarks.big_numbers FAMILY --dtypes DTYPE --replay SEED

The status must be the exact one, and the optimum within 1e-6 (float32: 1e-3) of max(1, |exact|).
The huge numbers of an LP are idle if they are all costs or bounds, and its answer is the same
without those bounds and those variables.

Marginals rounded to float32 are solved in float64. They must end OPTIMAL or INACCURATE, with a
feasible x and the optimum of the balanced problem. Totals that differ by 1e-4 must be INFEASIBLE.
"""

import argparse
import json
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.checks import verify
from benchmarks.checks.answers import ACCURACY, DECIDED, objectives_agree
from benchmarks.checks.exact import exact_answer
from benchmarks.problems import big_numbers
from benchmarks.problems.big_numbers import HUGE_FAMILIES, MARGINAL_FAMILIES, draw
from benchmarks.problems.random_lps import Answer, Case, highs_answer, solve_cases
from benchmarks.reports.tables import print_table
from jaxipm import Solution, Status

CHUNK = 250
FAMILIES = (*HUGE_FAMILIES, *MARGINAL_FAMILIES)
HEADER = ("Family", "Precision", "LPs", "Infeasible", "Unbounded", "Wrong", "Undecided")
HEADER += ("Idle", "Idle and solved")


class Outcome(NamedTuple):
    seed: int
    verdict: str
    idle: bool
    status: str
    objective: float
    exact_status: str
    exact_objective: float


def right_answer(family: str, case: Case) -> Answer:
    if family == big_numbers.ROUNDED:
        return highs_answer(big_numbers.balanced(case))
    if family == big_numbers.MISMATCHED:  # Both halves of the rows add up the same variables.
        return Answer(Status.INFEASIBLE, np.inf)
    return exact_answer(big_numbers.as_meant(case))


def is_idle(family: str, case: Case, answer: Answer) -> bool:
    if family in MARGINAL_FAMILIES or np.abs(case.A).max() >= big_numbers.LEAST_HUGE:
        return False
    return exact_answer(big_numbers.without_huge_numbers(case)) == answer


def verdict(family: str, case: Case, solution: Solution, answer: Answer) -> str:
    """One of "right", "undecided" and "WRONG"."""
    status, dtype = Status(solution.status), case.c.dtype.name
    with np.errstate(over="ignore"):  # An optimum beyond the largest float rounds to infinity.
        optimum = case.c.dtype.type(answer.objective)
    right = objectives_agree(solution.objective, optimum, dtype)
    if family == big_numbers.ROUNDED:
        right &= verify.primal_error(case, solution.x) <= ACCURACY[dtype]
        if right and status is Status.INACCURATE:
            return "right"
    if status not in DECIDED:
        return "undecided"
    return "right" if right and status is answer.status else "WRONG"


def outcomes(family: str, dtype: str, chunk: int) -> Iterator[Outcome]:
    """Those of the `CHUNK` seeds that are solved as one batch."""
    seeds = range(chunk * CHUNK, (chunk + 1) * CHUNK)
    cases = [draw(family, dtype, seed) for seed in seeds]
    with jax.enable_x64(dtype == "float64"):
        solutions = solve_cases(cases)
    for seed, case, solution in zip(seeds, cases, solutions, strict=True):
        answer = right_answer(family, case)
        yield Outcome(
            seed,
            verdict(family, case, solution, answer),
            is_idle(family, case, answer),
            Status(solution.status).name,
            float(solution.objective),
            answer.status.name,
            answer.objective,
        )


def measure(family: str, dtype: str, chunks: range, folder: Path) -> list[object]:
    """A row of the table. The LPs that were not right go to a file."""
    found = [outcome for chunk in chunks for outcome in outcomes(family, dtype, chunk)]
    failures = (json.dumps(each._asdict()) + "\n" for each in found if each.verdict != "right")
    (folder / f"{family}-{dtype}.jsonl").write_text("".join(failures))
    counts = Counter(label for each in found for label in (each.verdict, each.exact_status))
    idle = [each.verdict == "right" for each in found if each.idle]
    columns = (counts[label] for label in ("INFEASIBLE", "UNBOUNDED", "WRONG", "undecided"))
    return [family, dtype, len(found), *columns, len(idle), f"{np.mean(idle):.2%}" if idle else "-"]


def replay(family: str, dtype: str, seed: int) -> None:
    """Solve it in the batch that it was in, so that the same program gives the same bits."""
    for name, array in draw(family, dtype, seed)._asdict().items():
        print(f"{name} = {array.tolist()}")
    print(family, dtype, list(outcomes(family, dtype, seed // CHUNK))[seed % CHUNK])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--dtypes", nargs="+", choices=list(ACCURACY), default=list(ACCURACY))
    parser.add_argument("--count", type=int, default=100_000, help="LPs with huge numbers, or more")
    parser.add_argument("--first-seed", type=int, default=0, help=f"a multiple of {CHUNK}")
    parser.add_argument("--replay", type=int, metavar="SEED", help="show one LP and its outcome")
    parser.add_argument("--output", type=Path, default=Path("results/big_numbers"))
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(FAMILIES):
        parser.error(f"unknown families: {', '.join(unknown)}")
    runs = [
        (family, dtype)
        for dtype in arguments.dtypes
        for family in arguments.families or FAMILIES
        if family in HUGE_FAMILIES or dtype == "float64"
    ]
    if arguments.replay is not None:
        for run in runs:
            replay(*run, arguments.replay)
        return
    huge_runs = max(1, sum(family in HUGE_FAMILIES for family, _ in runs))
    first = arguments.first_seed // CHUNK
    chunks = range(first, first + math.ceil(arguments.count / (CHUNK * huge_runs)))
    arguments.output.mkdir(parents=True, exist_ok=True)
    print_table(HEADER, (measure(*run, chunks, arguments.output) for run in runs))
    print(f"The seeds that were wrong or undecided are in {arguments.output}.")


if __name__ == "__main__":
    main()
