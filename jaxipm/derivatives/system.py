"""The linearised optimality conditions as a symmetric operator that JAX can invert and transpose:

    -Dx u + A'v = f    on the columns that can move,
     A u + Dy v = g    on the rows that bind.

With smoothing the diagonals come from the barrier. Without it they are zero, the two equations
decouple, and each is solved by least squares with the least norm. That is the inverse of the
basis at a nondegenerate vertex, and stays finite at any other optimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.batching.primitive import Batch, batched_call
from jaxipm.batching.queue import FINISHED, Chunk, choose_lanes, drain
from jaxipm.engine import Engine
from jaxipm.linalg.kkt import KKT, least_shift, pinned
from jaxipm.linalg.lanes import largest
from jaxipm.linalg.matrix import as_matrix, times, transpose_times

# Each pass shrinks the error by regularisation / (least singular value)^2. Two passes are usual.
_MAX_PASSES = 12
# A correction that is not this much smaller than the last is rounding noise.
_PROGRESS = 0.8
# A failed factorisation is repeated with this much more shift, a few times.
_SHIFT_GROWTH, _MAX_ATTEMPTS = 30, 3


class Halves(NamedTuple):
    """One array for the columns and one for the rows."""

    columns: Array
    rows: Array


class System(NamedTuple):
    """The numbers of the operator.

    Attributes:
        included: the columns that can move and the rows that bind.
        diagonal: Dx and Dy.
        regularised: positive stand-ins for them, which the factorisation uses.
        unit: the natural size of u and v, for judging a correction.
    """

    entries: Array
    included: Halves
    diagonal: Halves
    regularised: Halves
    unit: Halves


def regularisation(dtype: jnp.dtype) -> float:
    """Singular values below its root count as zero. Their noise, eps / this, is its root too."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def solve_linearised(engine: Engine, system: System, rhs: Halves, *, decoupled: bool) -> Halves:
    """(u, v) for one problem. They are zero where they are not included."""
    pattern, entries, (Dx, Dy) = engine.structure.pattern, system.entries, system.diagonal
    n = len(Dx)

    # One vector, not two: JAX cannot transpose a solve in which only one half is perturbed.
    def split(vector: Array) -> Halves:
        return _masked(system.included, Halves(vector[:n], vector[n:]))

    def apply(vector: Array) -> Array:
        u, v = split(vector)
        image = Halves(
            transpose_times(pattern, entries, v) - Dx * u, times(pattern, entries, u) + Dy * v
        )
        return jnp.concatenate(_masked(system.included, image))

    def invert(_: object, vector: Array) -> Array:
        halves = split(vector)
        return jnp.concatenate(batched_call(_Inverse(engine, decoupled), (system, halves), halves))

    return split(lax.custom_linear_solve(apply, jnp.concatenate(rhs), invert, symmetric=True))


def _masked(included: Halves, halves: Halves) -> Halves:
    return jax.tree.map(lambda mask, half: jnp.where(mask, half, 0), included, halves)


class _Inverse(NamedTuple):
    """The batched program that inverts the operator."""

    engine: Engine
    decoupled: bool

    def __call__(self, batch: Batch) -> Halves:
        (system, rhs), structure = batch.arguments, self.engine.structure
        lanes = choose_lanes(batch, structure, system.entries)
        analysis = self.engine.analysis(lanes, batch.on_cpu)

        def prepare(problems: Array | None) -> KKT:
            return KKT(as_matrix(batch.read(system.entries, problems), structure.pattern), analysis)

        shared = prepare(None) if batch.is_shared(system.entries) else None

        def work(chunk: Chunk) -> tuple[Halves, Array]:
            numbers, halves = batch.lanes((system._replace(entries=None), rhs), chunk.problems)
            halves = jax.tree.map(lambda half: jnp.broadcast_to(half, (len(half), lanes)), halves)
            solution = self._refine(
                shared or prepare(chunk.problems), numbers, halves, chunk.attempts
            )
            finite = jnp.isfinite(_size(solution.columns) + _size(solution.rows))
            following = jnp.where(
                finite | (chunk.attempts >= _MAX_ATTEMPTS), FINISHED, chunk.attempts + 1
            )
            return solution, following

        dtype = system.entries.dtype
        blank = Halves(*(jnp.zeros(size, dtype) for size in structure.shape[::-1]))
        return drain(work, blank, batch.size, lanes)

    def _refine(self, kkt: KKT, system: System, rhs: Halves, attempts: Array) -> Halves:
        """Iterative refinement with the regularised factor, which converges to the least-norm solution."""
        dtype, A, (Dx, Dy) = rhs.rows.dtype, kkt.A, system.diagonal
        shift = least_shift(dtype) if self.decoupled else regularisation(dtype)
        diagonals = (
            jnp.broadcast_to(jnp.where(mask, value, pinned(dtype)), half.shape)
            for mask, value, half in zip(system.included, system.regularised, rhs, strict=True)
        )
        factorization = kkt.factor(*diagonals, shift * _SHIFT_GROWTH ** attempts.astype(dtype))
        converged = float(jnp.finfo(dtype).eps) ** 0.5

        def correction(residual: Halves) -> Halves:
            f, g = _masked(system.included, residual)
            if self.decoupled:
                u, v = factorization.solve(0 * f, g)[0], factorization.solve(f, 0 * g)[1]
            else:
                u, v = factorization.solve(f, g)
            return _masked(system.included, Halves(u, v))

        def improve(
            carry: tuple[Halves, Array, Array, Array],
        ) -> tuple[Halves, Array, Array, Array]:
            (u, v), last_change, active, passes = carry
            step = correction(Halves(rhs.columns - A.T @ v + Dx * u, rhs.rows - A @ u - Dy * v))
            solution = Halves(
                jnp.where(active, u + step.columns, u), jnp.where(active, v + step.rows, v)
            )
            change = jnp.maximum(
                *(
                    _size(small / unit) / (_size(whole / unit) + jnp.finfo(dtype).tiny)
                    for small, whole, unit in zip(step, solution, system.unit, strict=True)
                )
            )
            active &= (
                (change > converged) & (change < _PROGRESS * last_change) & (passes < _MAX_PASSES)
            )
            return solution, change, active, passes + 1

        zeros = jax.tree.map(jnp.zeros_like, rhs)
        start = zeros, jnp.full(attempts.shape, jnp.inf, dtype), attempts != FINISHED, jnp.int32(1)
        return lax.while_loop(lambda carry: carry[2].any(), improve, start)[0]


def _size(values: Array) -> Array:
    return largest(jnp.abs(values))
