"""Check jaxipm's gradients against qpax, and time them against qpax and Moreau on one core.

    python -m benchmarks.gradients [agreement | timing | models] [--sharp] [--workloads NAME ...]

The timed loss is a weighted sum of x, differentiated by every array that varies in the workload.
jaxipm and qpax smooth with the same mu, unless --sharp turns jaxipm's smoothing off. Moreau gives
its exact derivative, which spares it the centring. Each round times every contender once, and the
table has the median over the rounds.

"models" times the same loss on real models, with and without smoothing, and compares its derivative
with central differences, which without smoothing are those of HiGHS's vertices. Each problem moves
towards the next one of its batch.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxipm
from benchmarks.peers.shared_matrix import solve_member
from benchmarks.problems.applications import APPLICATIONS
from benchmarks.problems.batches import Vectors, member, size, varying_vectors, with_vectors
from benchmarks.problems.random_lps import Case, highs_model
from benchmarks.problems.workloads import RANK, WORKLOADS, Batch
from benchmarks.reports.tables import print_table
from benchmarks.timing.interleaved import best_seconds
from benchmarks.timing.one_core import restart_on_one_core

MU = 1e-3
TIMED = ("grid-5", "dense-50x100", "transport-20")
MODELS = ("power-flow-300", "control-96")
# Shorter steps magnify rounding, and longer ones cross a change of basis.
STEP, DIFFERENCE_ACCURACY = 1e-6, 1e-3
TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# A peer solves about this many entries of A in a round, which takes it a second or so.
PEER_ENTRIES = 400_000
# qpax is fastest on a CPU when the dense matrices of one call fit in cache.
QPAX_CALL_ENTRIES = 60_000

Layer = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


def relative_error(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """One error per problem, relative to its largest expected entry."""
    found, expected = (np.reshape(array, (len(array), -1)) for array in (found, expected))
    return np.abs(found - expected).max(axis=1) / np.abs(expected).max(axis=1)


def agreement(size: int = 64, n: int = 20, equalities: int = 5, inequalities: int = 40) -> None:
    """qpax differentiates at the central point for `target_kappa`, so the two should agree."""
    import qpax

    rng = np.random.default_rng(0)
    A, G = (rng.normal(size=(size, rows, n)) for rows in (equalities, inequalities))
    x, weights = rng.normal(size=(2, size, n))
    slacks, duals = rng.uniform(0.1, 1, size=(2, size, inequalities))
    b, h = np.einsum("bmn,bn->bm", A, x), np.einsum("bmn,bn->bm", G, x) + slacks
    problems = {"c": -np.einsum("bmn,bm->bn", G, duals), "A_eq": A, "b_eq": b, "A_ub": G, "b_ub": h}

    def ours(problem: Batch, weights: jax.Array, mu: float) -> jax.Array:
        return weights @ jaxipm.linprog(**problem, bounds=(None, None), smoothing=mu).x

    def theirs(problem: Batch, weights: jax.Array, mu: float) -> jax.Array:
        arrays = (problem[name] for name in problems)
        options = {"solver_tol": 1e-7, "target_kappa": mu, "max_iter": 50}
        return weights @ qpax.solve_qp_primal(jnp.zeros((n, n)), *arrays, **options)

    gradients = [jax.jit(jax.vmap(jax.grad(loss), (0, 0, None))) for loss in (ours, theirs)]
    # qpax 0.1.4 multiplies one term of its gradient by A_ub by the duals twice, so it is left out.
    names = [name for name in problems if name != "A_ub"]
    print(f"Largest relative difference over those of {size} LPs where qpax's gradient is finite")
    print(f"{'mu':>8}{'LPs':>6}" + "".join(f"{name:>8}" for name in names))
    for mu in (1e-1, 1e-2, 1e-3):
        found, expected = (gradient(problems, weights, mu) for gradient in gradients)
        kept = np.isfinite(expected["c"]).all(axis=1)
        errors = (relative_error(found[name], expected[name])[kept].max() for name in names)
        print(f"{mu:8g}{kept.sum():6}" + "".join(f"{error:8.0e}" for error in errors))


def qpax_layer(c: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    import qpax

    # It keeps its default tolerance of 1e-5: it floors the slacks, and may never reach 1e-8.
    Q, G, h = jnp.zeros((c.size, c.size)), -jnp.eye(c.size), jnp.zeros(c.size)
    return qpax.solve_qp_primal(Q, c, A, b, G, h, target_kappa=MU)


def moreau_layer(A: np.ndarray, size: int) -> Layer:
    """Its JAX solver, set up for the pattern of A and for this batch size."""
    import moreau
    import moreau.jax

    (m, n), nonzero = A.shape, np.nonzero(A)
    pattern = scipy.sparse.csr_array(np.vstack([A, -np.eye(n)]))
    cones = moreau.Cones(num_zero_cones=m, num_nonneg_cones=n)
    settings = moreau.Settings(device="cpu", batch_size=size)
    solver = moreau.jax.Solver(
        n, m + n, [0] * (n + 1), [], pattern.indptr, pattern.indices, cones, settings
    )

    def layer(c: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
        values = jnp.concatenate([A[nonzero], -jnp.ones(n)])
        return solver.solve(jnp.zeros(0), values, c, jnp.pad(b, (0, n))).x

    return layer


def runner(layer: Layer, batch: Batch, size: int, call: int, *, gradient: bool = True) -> Callable:
    """A function that gives the losses of the first `size` problems, in calls of `call` each."""
    names = ("c", "A_eq", "b_eq")
    varying = {name: batch[name] for name in names if batch[name].ndim > RANK[name]}
    weights = np.random.default_rng(0).normal(size=batch["c"].shape[1])

    def loss(own: Batch) -> jax.Array:
        return weights @ layer(*(own.get(name, batch[name]) for name in names))

    function = jax.jit(jax.vmap(jax.value_and_grad(loss) if gradient else lambda p: (loss(p),)))
    calls = [
        jax.device_put({name: array[start : start + call] for name, array in varying.items()})
        for start in range(0, size - call + 1, call)
    ]
    return lambda: np.concatenate([jax.block_until_ready(function(own))[0] for own in calls])


def contenders(batch: Batch, smoothing: float | None) -> dict[str, Callable]:
    def layer(c: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
        return jaxipm.linprog(c, A_eq=A, b_eq=b, smoothing=smoothing).x

    size, n = batch["c"].shape
    A = batch["A_eq"].reshape(-1, *batch["A_eq"].shape[-2:])[0]
    # The peers are spared the redundant last row, which qpax cannot factor.
    rank = np.linalg.matrix_rank(A)
    full_rank = {**batch, "A_eq": batch["A_eq"][..., :rank, :], "b_eq": batch["b_eq"][..., :rank]}
    call = max(1, QPAX_CALL_ENTRIES // (n * (2 * n + rank)))
    for_qpax = min(size, max(2 * call, PEER_ENTRIES // n**2))
    for_moreau = min(size, 512, PEER_ENTRIES // np.count_nonzero(A))
    return {
        "value": runner(layer, batch, size, size, gradient=False),
        "jaxipm": runner(layer, batch, size, size),
        "qpax": runner(qpax_layer, full_rank, for_qpax, call),
        "Moreau": runner(moreau_layer(A[:rank], for_moreau), full_rank, for_moreau, for_moreau),
    }


def timing(workloads: list[str], smoothing: float | None, rounds: int) -> None:
    print(f"Microseconds per LP with smoothing={smoothing}: the value, then value and gradient")
    headings = ("value", "jaxipm", "qpax", "Moreau", "/ value", "qpax /", "Moreau /")
    print(f"{'':14}" + "".join(f"{heading:>10}" for heading in headings))
    for workload in workloads:
        runners = contenders(WORKLOADS[workload](0), smoothing)
        losses = {name: run() for name, run in runners.items()}
        seconds: dict[str, list[float]] = {name: [] for name in runners}
        for _ in range(rounds):
            for name, run in runners.items():
                start = time.perf_counter()
                run()
                seconds[name].append((time.perf_counter() - start) / len(losses[name]))
        value, ours, *peers = times = [1e6 * np.median(each) for each in seconds.values()]
        ratios = [ours / value, *(peer / ours for peer in peers)]
        row = "".join(f"{t:10.0f}" for t in times) + "".join(f"{r:10.2f}" for r in ratios)
        failures = (
            f"  ({np.isnan(found).mean():.0%} NaN from {name})"
            for name, found in losses.items()
            if np.isnan(found).any()
        )
        print(f"{workload:14}{row}{''.join(failures)}", flush=True)


def simplex_solutions(problems: Case) -> np.ndarray:
    """Each member's x, or NaN. An interior solution is too inexact to take differences of."""

    def solution(index: int) -> np.ndarray:
        model = highs_model(member(problems, index), solver="simplex", **TIGHT)
        model.run()
        solved = model.getModelStatus().name == "kOptimal"
        return np.array(model.getSolution().col_value if solved else [np.nan] * model.getNumCol())

    return np.array([solution(index) for index in range(size(problems))])


def on_model(name: str, smoothing: float | None, rounds: int) -> list[object]:
    problems = APPLICATIONS[name](0)
    vectors = varying_vectors(problems)
    weights = np.random.default_rng(0).normal(size=problems.A.shape[1])

    def loss(own: Vectors) -> tuple[jax.Array, jax.Array]:
        solution = solve_member(problems, own, smoothing=smoothing)
        return weights @ solution.x, solution.success

    value, both = (jax.jit(jax.vmap(f)) for f in (loss, jax.value_and_grad(loss, has_aux=True)))
    (_, solved), gradient = jax.device_get(both(vectors))
    direction = {k: np.roll(v, -1, axis=0) - v for k, v in vectors.items()}

    def losses(step: float) -> tuple[np.ndarray, np.ndarray]:
        moved = {k: v + step * direction[k] for k, v in vectors.items()}
        if smoothing is not None:
            return jax.device_get(value(moved))
        found = simplex_solutions(with_vectors(problems, moved)) @ weights
        return found, np.isfinite(found)

    (ahead, solved_ahead), (behind, solved_behind) = map(losses, (STEP, -STEP))
    expected = (ahead - behind) / (2 * STEP)
    found = sum((gradient[k] * direction[k]).sum(axis=1) for k in vectors)
    errors = np.abs(found - expected) / np.maximum(1, np.abs(expected))
    errors = errors[solved & solved_ahead & solved_behind]
    calls = [partial(function, jax.device_put(vectors)) for function in (value, both)]
    jax.block_until_ready([call() for call in calls])  # So that no round includes compiling.
    alone, together = (1e6 * each / solved.size for each in best_seconds(*calls, rounds=rounds))
    times = f"{alone:,.0f}", f"{together:,.0f}", f"{together / alone:.2f}"
    counts = f"{errors.size} of {solved.size}", (errors <= DIFFERENCE_ACCURACY).sum()
    spread = np.quantile(errors, [0.5, 1]) if errors.size else (np.nan, np.nan)
    return [name, smoothing, *times, *counts, *(f"{error:.0e}" for error in spread)]


def on_models(names: list[str], rounds: int) -> None:
    header = ["Model", "Smoothing", "Value, microseconds", "With gradient", "Ratio", "Optimal"]
    header += [f"Within {DIFFERENCE_ACCURACY:g}", "Median error", "Largest error"]
    print_table(header, (on_model(name, mu, rounds) for name in names for mu in (None, MU)))


def main() -> None:
    parser = argparse.ArgumentParser(description="Check and time gradients against other solvers.")
    parser.add_argument(
        "part", nargs="?", choices=("agreement", "timing", "models"), help="default: all"
    )
    parser.add_argument("--models", nargs="+", choices=list(APPLICATIONS), default=MODELS)
    parser.add_argument("--workloads", nargs="+", choices=TIMED, default=TIMED)
    parser.add_argument("--sharp", action="store_true", help="time jaxipm without smoothing")
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args()
    restart_on_one_core()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    if arguments.part in (None, "agreement"):
        agreement()
    if arguments.part in (None, "timing"):
        timing(arguments.workloads, None if arguments.sharp else MU, arguments.rounds)
    if arguments.part in (None, "models"):
        on_models(arguments.models, arguments.rounds)


if __name__ == "__main__":
    main()
