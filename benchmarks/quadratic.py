"""Time batches of QPs on one core, beside PIQP and qpax.

    python -m benchmarks.quadratic [speed] [related] [gradients] [memory] [--models NAME ...]

speed      jit(vmap(solve)), beside the faster of PIQP's two solvers
related    what related=True gains in solve_batch, as the members are drawn closer together
gradients  the value and gradient of a weighted sum of x, beside qpax
memory     the host's tables and the working memory for a sparse P, at ten times the size
"""

import argparse
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from benchmarks.checks.answers import objectives_agree
from benchmarks.peers.shared_matrix import piqp
from benchmarks.problems.batches import Vectors, member, size, varying_vectors, with_vectors
from benchmarks.problems.quadratic import QUADRATIC, Quadratic
from benchmarks.reports.tables import print_table
from benchmarks.timing.interleaved import best_seconds
from benchmarks.timing.one_core import restart_on_one_core
from jaxipm import QP, Solution, solve, solve_batch

PARTS = "speed", "related", "gradients", "memory"
# The peers solve this many members. qpax is fastest on a CPU with few at a time.
_FOR_PIQP, _FOR_QPAX = 256, 16
# Each member keeps these shares of its distance from the first. The models draw them independently.
SPREADS = 1, 0.1, 0.01


def solve_member(problems: Quadratic, vectors: Vectors) -> Solution:
    return solve(QP(*with_vectors(problems.linear, vectors), **problems.term))


def speed(name: str) -> list[object]:
    problems = QUADRATIC[name](0)
    vectors, count = jax.device_put(varying_vectors(problems.linear)), size(problems.linear)

    def one(vectors: Vectors) -> tuple[jax.Array, ...]:
        found = solve_member(problems, vectors)
        return found.x, found.objective, found.status, found.iterations

    ours = partial(jax.jit(jax.vmap(one)), vectors)
    sample = member(problems.linear, np.arange(_FOR_PIQP))
    peers = [piqp(sample, sparse, problems.matrix) for sparse in (False, True)]
    (_, objectives, statuses, iterations), expected = ours(), peers[0]()
    assert not statuses.any() and objectives_agree(objectives[:_FOR_PIQP], expected).all(), name
    seconds = best_seconds(ours, *peers)
    own, best = 1e6 * seconds[0] / count, 1e6 * min(seconds[1:]) / _FOR_PIQP
    return [name, f"{own:,.0f}", f"{best:,.0f}", f"{best / own:.2f}", f"{iterations.mean():.1f}"]


def related(name: str) -> list[object]:
    problems, row = QUADRATIC[name](0), [name]
    for spread in SPREADS:
        near = {k: v[0] + spread * (v - v[0]) for k, v in varying_vectors(problems.linear).items()}
        qps = QP(*with_vectors(problems.linear, near), **problems.term)
        calls = [partial(solve_batch, qps, related=option) for option in (False, True)]
        alone, together = (call() for call in calls)
        assert together.success.all(), name
        assert objectives_agree(together.objective, alone.objective).all(), name
        row.append(f"{np.divide(*best_seconds(*calls)):.2f}")
    return row


def with_qpax(problems: Quadratic, vectors: Vectors) -> jax.Array:
    """It takes dense matrices, with equalities of full rank and the bounds as rows."""
    import qpax

    first, case = member(problems.linear, 0), with_vectors(problems.linear, vectors)
    A, equal = first.A.toarray(), np.flatnonzero(first.row_lower == first.row_upper)
    equal = equal[: np.linalg.matrix_rank(A[equal])] if equal.size else equal
    rows = np.vstack([A, -A, np.eye(A.shape[1]), -np.eye(A.shape[1])])
    limits, known = (
        xp.concatenate([own.row_upper, -own.row_lower, own.upper, -own.lower])
        for xp, own in ((jnp, case), (np, first))
    )
    kept = (
        np.isfinite(known)
        & np.r_[np.tile(first.row_lower < first.row_upper, 2), [True] * 2 * A.shape[1]]
    )
    P = sp.csr_array(problems.matrix).toarray()
    arguments = P, case.c, A[equal], case.row_upper[equal], rows[kept], limits[kept]
    return qpax.solve_qp_primal(*map(jnp.asarray, arguments), solver_tol=1e-8)


def gradients(name: str) -> list[object]:
    problems = QUADRATIC[name](0)
    vectors, count = jax.device_put(varying_vectors(problems.linear)), size(problems.linear)
    weights = np.random.default_rng(0).normal(size=problems.linear.A.shape[1])

    def ours(vectors: Vectors) -> jax.Array:
        return solve_member(problems, vectors).x @ weights

    def theirs(vectors: Vectors) -> jax.Array:
        return with_qpax(problems, vectors) @ weights

    def batched(function: Callable, members: int) -> Callable:
        return partial(jax.jit(jax.vmap(function)), {k: v[:members] for k, v in vectors.items()})

    calls = [batched(f, count) for f in (ours, jax.value_and_grad(ours))]
    calls.append(batched(jax.value_and_grad(theirs), _FOR_QPAX))
    own, _, peer = (call() for call in calls)
    agree = np.isclose(own[:_FOR_QPAX], peer[0], atol=1e-3).mean()
    value, both, peer = 1e6 * np.array(best_seconds(*calls, rounds=3)) / [count, count, _FOR_QPAX]
    times = (f"{each:,.0f}" for each in (value, both, peer))
    return [name, *times, f"{both / value:.2f}", f"{peer / both:.1f}", f"{agree:.0%}"]


def memory() -> Iterator[list[object]]:
    """Smoothing a signal under bounds: P is pentadiagonal, so its factor grows as n does."""
    for n in (2_000, 20_000):
        bend = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
        rows = sp.kron(sp.eye_array(n // 10), np.ones((1, 10)))

        def one(c: jax.Array, rows: sp.sparray = rows, P: sp.sparray = bend.T @ bend) -> jax.Array:
            return solve(QP(c, rows, 0, 5, 0, 1, P=P, ridge=1)).x

        tracemalloc.start()
        lowered = jax.jit(one).lower(np.zeros(n))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        working = lowered.compile().memory_analysis().temp_size_in_bytes
        yield [f"{n:,}", f"{peak / 1e6:.1f}", f"{working / 1e6:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", default=PARTS)
    parser.add_argument("--models", nargs="+", choices=list(QUADRATIC), default=list(QUADRATIC))
    arguments = parser.parse_args()
    restart_on_one_core()
    jax.config.update("jax_enable_x64", True)
    print("Times are microseconds per QP.")
    if "speed" in arguments.parts:
        header = "Model", "jaxipm", "PIQP", "Speed-up", "Iterations"
        print_table(header, map(speed, arguments.models))
    if "related" in arguments.parts:
        header = "Model", *(f"Gain at a spread of {spread:.0%}" for spread in SPREADS)
        print_table(header, map(related, arguments.models))
    if "gradients" in arguments.parts:
        header = "Model", "Value", "With gradient", "qpax", "Over the value", "Speed-up", "Agree"
        print_table(header, map(gradients, arguments.models))
    if "memory" in arguments.parts:
        print_table(("Variables", "Peak on the host, MB", "Working memory, MB"), memory())


if __name__ == "__main__":
    main()
