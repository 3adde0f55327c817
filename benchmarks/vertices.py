"""Check and time `vertex=True`, on one core. `benchmarks.netlib --vertex` has the public problems.

    python -m benchmarks.vertices [ties] [rank] [cost] [reuse] [--count 10000] [--only NAME ...]

ties   network problems with many ties: integral, exactly optimal, and the same in any batch
rank   degenerate random LPs: active constraints of full rank, and zero duals for the others
cost   the time against the default's, on the workloads and where ties are everywhere
reuse  one warm start for a whole batch, and the last answer along a scan, against cold solves
"""

import argparse
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

from benchmarks.checks import verify
from benchmarks.checks.answers import ACCURACY, DECIDED, decided_objectives, objectives_agree
from benchmarks.checks.exact import exact_answer
from benchmarks.checks.extreme_points import (
    active_constraints,
    inactive_duals_are_zero,
    on_minimal_face,
)
from benchmarks.fuzz import CHUNK, SHAPES
from benchmarks.peers.contenders import batched_linprog
from benchmarks.peers.shared_matrix import batched_solve, highs, reference_answers, solve_member
from benchmarks.problems.applications import APPLICATIONS
from benchmarks.problems.batches import (
    Vectors,
    in_precision,
    member,
    size,
    varying_vectors,
    with_vectors,
)
from benchmarks.problems.random_lps import Answer, Case, integer_lp, solve_cases
from benchmarks.problems.ties import TIED
from benchmarks.problems.workloads import WORKLOADS, varying
from benchmarks.reports.tables import print_table
from benchmarks.timing.interleaved import ROUNDS, best_seconds
from benchmarks.timing.one_core import restart_on_one_core
from jaxipm import Solution, Status

PARTS = ("ties", "rank", "cost", "reuse")
REUSED = ("power-flow-30", "control-96")
# In float32 this is a few roundings of the largest flows, which are near 8.
INTEGRALITY = {"float64": 1e-12, "float32": 32 * float(np.finfo(np.float32).eps)}
SOLVED_ALONE, TIMED_TIES, MOVE = 64, 2048, 0.01


def ties(name: str, dtype: str, count: int) -> list[object]:
    problems = TIED[name](count, 0)
    optima, cast = np.rint(highs(problems)()), in_precision(problems, dtype)
    solve = batched_solve(cast, vertex=True)
    x, _, statuses, _ = jax.device_get(solve(varying_vectors(cast)))
    whole, optimal = np.rint(x).astype(float), statuses == Status.OPTIMAL
    right = (np.abs(x - whole) <= INTEGRALITY[dtype]).all(axis=1) & (whole >= 0).all(axis=1)
    right &= (whole @ problems.A.T == problems.row_lower).all(axis=1)
    right &= (whole * problems.c).sum(axis=1) == optima
    order = np.random.default_rng(0).permutation(count)
    shuffled = solve(varying_vectors(member(cast, order)))[0]
    alone = [solve(varying_vectors(member(cast, [k])))[0][0] for k in range(count)[:SOLVED_ALONE]]
    moved = (np.rint(shuffled) != whole[order]).any(axis=1).sum()
    apart = (np.rint(alone) != whole[:SOLVED_ALONE]).any(axis=1).sum()
    counts = (optimal & ~right).sum(), (~optimal).sum(), moved, f"{apart} of {len(alone)}"
    return [name, dtype, count, f"{(optimal & right).mean():.2%}", *counts]


def _solvable(shape: tuple[int, int]) -> Iterator[tuple[int, Case, Answer]]:
    for seed in itertools.count():
        case = integer_lp(np.random.default_rng([seed, *shape]), *shape)
        if (answer := exact_answer(case)).status is Status.OPTIMAL:
            yield seed, case, answer


def _fault(case: Case, solution: Solution, answer: Answer) -> str | None:
    if solution.status not in DECIDED:
        return "Unconfirmed"
    feasible = verify.primal_error(case, solution.x) <= ACCURACY["float64"]
    if not (feasible and objectives_agree(solution.objective, answer.objective)):
        return "Wrong"
    if not on_minimal_face(case, solution.x):
        return "Short of rank"
    return None if inactive_duals_are_zero(case, solution) else "Inactive dual not 0"


FAULTS = ("Wrong", "Short of rank", "Inactive dual not 0", "Unconfirmed")


def rank(shape: tuple[int, int], chunks: int) -> list[object]:
    stream, faults = _solvable(shape), {}
    for _ in range(chunks):
        seeds, cases, answers = zip(*itertools.islice(stream, CHUNK), strict=True)
        found = map(_fault, cases, solve_cases(list(cases), vertex=True), answers)
        faults |= {seed: fault for seed, fault in zip(seeds, found, strict=True) if fault}
    counts = Counter(faults.values())
    return [shape, chunks * CHUNK, *(counts[fault] for fault in FAULTS), list(faults)[:5]]


def cost(name: str, rounds: int) -> list[object]:
    if name in TIED:
        problems = TIED[name](TIMED_TIES, 0)
        solver, arguments = partial(batched_solve, problems), varying_vectors(problems)
    else:
        batch = WORKLOADS[name](0)
        solver, arguments = partial(batched_linprog, batch), varying(batch)
    calls = [partial(solver(vertex=v), jax.device_put(arguments)) for v in (False, True)]
    _, (_, _, statuses, _) = (jax.device_get(call()) for call in calls)
    default, vertex = (1e6 * each / statuses.size for each in best_seconds(*calls, rounds=rounds))
    confirmed = f"{np.mean(statuses == Status.OPTIMAL):.2%}"
    return [name, f"{default:,.0f}", f"{vertex:,.0f}", f"{vertex / default:.2f}", confirmed]


def _moved(problems: Case, base: int, move: float) -> Case:
    """Copies of one member, with each entry that varies in the batch moved at random."""
    vectors, rng = varying_vectors(problems), np.random.default_rng(1)
    # Both sides of a row get one factor, so that equalities stay equalities.
    noise = {shape: rng.normal(size=shape) for shape in sorted({v.shape for v in vectors.values()})}
    factors = {
        k: 1 + move * noise[v.shape] * (v != v[base]).any(axis=0) for k, v in vectors.items()
    }
    return with_vectors(problems, {k: v[base] * factors[k] for k, v in vectors.items()})


def _programs(problems: Case, start: Solution) -> dict[str, list[Callable]]:
    """For a batch and for a scan: the default, a cold vertex, and a vertex with reuse."""
    default, cold = (partial(solve_member, problems, vertex=vertex) for vertex in (False, True))

    def step(previous: Solution, vectors: Vectors) -> tuple[Solution, Solution]:
        solution = cold(vectors, warm_start=previous)
        return solution, solution

    return {
        "batch": [jax.jit(jax.vmap(f)) for f in (default, cold, partial(cold, warm_start=start))],
        "scan": [
            *(jax.jit(partial(jax.lax.map, f)) for f in (default, cold)),
            jax.jit(lambda vectors: jax.lax.scan(step, start, vectors)[1]),
        ],
    }


def _active_sets(problems: Case, x: np.ndarray) -> np.ndarray:
    return np.array([active_constraints(member(problems, k), point) for k, point in enumerate(x)])


def reuse(name: str, move: float, rounds: int) -> Iterator[list[object]]:
    problems = APPLICATIONS[name](0)
    base = int(np.isfinite(reference_answers(problems)).argmax())
    start = jax.jit(partial(solve_member, member(problems, base), {}, vertex=True))()
    old = active_constraints(member(problems, base), np.asarray(start.x))
    programs, near = _programs(problems, start), _moved(problems, base, move)
    far = jax.device_get(programs["batch"][1](varying_vectors(problems)))
    changed = np.flatnonzero(far.success & (_active_sets(problems, far.x) != old).any(axis=1))
    studies = [
        (f"moved by {move:.2%}", "batch", near),
        ("other active sets", "batch", member(problems, np.resize(changed, size(problems)))),
        (f"moved by {move:.2%}", "scan", near),
    ]
    for label, form, cases in studies:
        vectors, peer = jax.device_put(varying_vectors(cases)), highs(cases)
        calls = [*(partial(program, vectors) for program in programs[form]), peer]
        _, cold, warm, _ = (jax.device_get(call()) for call in calls)
        active = _active_sets(cases, cold.x)
        held = (active == (old if form == "batch" else np.vstack([old, active[:-1]]))).all(axis=1)
        found = decided_objectives(warm.status, warm.objective)
        masks = held, warm.iterations <= 1, objectives_agree(found, reference_answers(cases))
        times = [1e6 * each / size(cases) for each in best_seconds(*calls, rounds=rounds)]
        yield [
            *(name, label, form),
            *(f"{mask.mean():.1%}" for mask in masks),
            *(f"{each:,.0f}" for each in times),
            *(f"{times[other] / times[2]:.2f}" for other in (0, 1, 3)),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    names = [*WORKLOADS, *TIED, *REUSED]
    parser.add_argument("parts", nargs="*", metavar="PART", default=PARTS)
    parser.add_argument("--count", type=int, default=10_000, help="LPs of each kind to check")
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--move", type=float, default=MOVE, help="the data's relative change")
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    restart_on_one_core()
    jax.config.update("jax_enable_x64", True)
    only, count, rounds = arguments.only, arguments.count, arguments.rounds
    if "ties" in arguments.parts:
        header = ["Problem", "Precision", "LPs", "Integral and optimal", "Wrong", "Unconfirmed"]
        rows = (ties(name, dtype, count) for name in only if name in TIED for dtype in INTEGRALITY)
        print_table([*header, "Other vertex when shuffled", "Other vertex alone"], rows)
    if "rank" in arguments.parts:
        rows = (rank(shape, -(-count // (CHUNK * len(SHAPES)))) for shape in SHAPES)
        print_table(["Shape", "LPs with an optimum", *FAULTS, "First seeds"], rows)
    if "cost" in arguments.parts:
        rows = (cost(name, rounds) for name in only if name not in REUSED)
        print_table(["Workload", "Default, microseconds", "Vertex", "Ratio", "Confirmed"], rows)
    if "reuse" in arguments.parts:
        header = ["Model", "Data", "Form", "Same active set", "One factorisation", "Right"]
        header += ["Default, microseconds", "Cold vertex", "Reuse", "Warm HiGHS"]
        studies = (reuse(name, arguments.move, rounds) for name in only if name in REUSED)
        header += ["Speed-up over the default", "Over a cold vertex", "Over HiGHS"]
        print_table(header, itertools.chain.from_iterable(studies))


if __name__ == "__main__":
    main()
