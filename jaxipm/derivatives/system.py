"""The linearised optimality conditions as an operator that JAX can invert and transpose:

    -Dx u + A'v = f    on the columns that can move,
     A u + Dy v = g    on the rows that bind.

With smoothing the diagonals come from the barrier. Without it they are zero, the two equations
decouple, and each is solved by least squares with the least norm. That is the inverse of the
basis at a nondegenerate vertex, and stays finite at any other optimum.
"""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.batching.primitive import Batch, batched_call
from jaxipm.batching.queue import FINISHED, Chunk, choose_lanes, drain
from jaxipm.derivatives.products import matvec, rmatvec
from jaxipm.engine import Engine
from jaxipm.linalg.kkt import KKT, least_shift, pinned
from jaxipm.linalg.lanes import largest, total
from jaxipm.linalg.matrix import as_matrix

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
        included: the columns that can move and the rows that bind. Elsewhere u and v are zero.
        diagonal: Dx and Dy.
        regularised: positive stand-ins for them, which the factorisation uses.
        unit: the natural size of u and v, for judging a correction.
    """

    entries: Array
    included: Halves
    diagonal: Halves
    regularised: Halves
    unit: Halves


class _Unknown(enum.Flag):
    U = enum.auto()
    V = enum.auto()
    BOTH = U | V


def solve_primal(engine: Engine, system: System, g: Array) -> Array:
    """u with A u = g, for a system with zero diagonals."""
    rhs = Halves(jnp.zeros_like(system.diagonal.columns), g)
    return _solve(engine, system, rhs, _Unknown.U, _Unknown.V).columns


def solve_dual(engine: Engine, system: System, f: Array) -> Array:
    """v with A'v = f, for a system with zero diagonals."""
    rhs = Halves(f, jnp.zeros_like(system.diagonal.rows))
    return _solve(engine, system, rhs, _Unknown.V, _Unknown.U).rows


def solve_coupled(engine: Engine, system: System, f: Array, g: Array) -> Halves:
    """(u, v) for a system with the barrier's diagonals."""
    return _solve(engine, system, Halves(f, g), _Unknown.BOTH, _Unknown.BOTH)


def _solve(
    engine: Engine, system: System, rhs: Halves, unknown: _Unknown, transposed: _Unknown
) -> Halves:
    """Solve one problem's system for `unknown`. Reverse mode solves it for `transposed`."""
    pattern, entries, (Dx, Dy) = engine.structure.pattern, system.entries, system.diagonal

    # One vector, not two: JAX cannot transpose a solve in which only one half is perturbed.
    def split(vector: Array) -> Halves:
        return _masked(system.included, Halves(vector[: len(Dx)], vector[len(Dx) :]))

    def apply(vector: Array) -> Array:
        u, v = split(vector)
        image = Halves(rmatvec(pattern, entries, v) - Dx * u, matvec(pattern, entries, u) + Dy * v)
        return jnp.concatenate(_masked(system.included, image))

    def invert(unknown: _Unknown, _: object, vector: Array) -> Array:
        halves = split(vector)
        return jnp.concatenate(batched_call(_Inverse(engine, unknown), (system, halves), halves))

    solvers = functools.partial(invert, unknown), functools.partial(invert, transposed)
    return split(lax.custom_linear_solve(apply, jnp.concatenate(rhs), *solvers, symmetric=True))


def _masked(included: Halves, halves: Halves) -> Halves:
    return jax.tree.map(lambda mask, half: jnp.where(mask, half, 0), included, halves)


class _Inverse(NamedTuple):
    """The batched program that inverts the operator. Where it cannot, its result is zero."""

    engine: Engine
    unknown: _Unknown

    def __call__(self, batch: Batch) -> Halves:
        (system, rhs), structure = batch.arguments, self.engine.structure
        lanes = choose_lanes(batch, structure, system.entries)
        analysis = self.engine.analysis(lanes, batch.on_cpu)
        kkts = batch.prepared(
            system.entries, lambda entries: KKT(as_matrix(entries, structure.pattern), analysis)
        )

        def work(chunk: Chunk) -> tuple[Halves, Array]:
            numbers, halves = jax.tree.map(
                lambda vector: jnp.broadcast_to(vector, (len(vector), lanes)),
                batch.lanes((system._replace(entries=None), rhs), chunk.problems),
            )
            solution = self._refine(kkts(chunk.problems), numbers, halves, chunk.attempts)
            finite = _is_finite(solution)
            # A NaN that the caller sent in is theirs to see.
            failed = ~finite & _is_finite(halves)
            retry = failed & (chunk.attempts < _MAX_ATTEMPTS)
            return (
                _masked(Halves(~failed, ~failed), solution),
                jnp.where(retry, chunk.attempts + 1, FINISHED),
            )

        dtype = system.entries.dtype
        blank = Halves(*(jnp.zeros(size, dtype) for size in structure.shape[::-1]))
        return drain(work, blank, batch.size, lanes)

    def _refine(self, kkt: KKT, system: System, rhs: Halves, attempts: Array) -> Halves:
        """Iterative refinement with the regularised factor. It tends to the least-norm solution."""
        dtype, A, (Dx, Dy) = rhs.rows.dtype, kkt.A, system.diagonal
        shift = least_shift(dtype) * _SHIFT_GROWTH ** attempts.astype(dtype)
        Rx, Ry = (
            jnp.where(mask, value, pinned(dtype))
            for mask, value in zip(system.included, system.regularised, strict=True)
        )
        factorization = kkt.factor(Rx, Ry, shift)
        zeros = jax.tree.map(jnp.zeros_like, rhs)
        finds_u, finds_v = _Unknown.U in self.unknown, _Unknown.V in self.unknown
        converged = float(jnp.finfo(dtype).eps) ** 0.5

        def correction(u: Array, v: Array) -> Halves:
            residual = Halves(
                rhs.columns - A.T @ v + Dx * u if finds_v else zeros.columns,
                rhs.rows - A @ u - Dy * v if finds_u else zeros.rows,
            )
            du, dv = factorization.solve(*_masked(system.included, residual))
            step = Halves(du if finds_u else zeros.columns, dv if finds_v else zeros.rows)
            return _masked(system.included, step)

        def sizes(halves: Halves) -> Array:
            pairs = zip(halves, system.unit, strict=True)
            return jnp.stack([largest(jnp.abs(half / unit)) for half, unit in pairs])

        def improve(state: _Refinement) -> _Refinement:
            step = _masked(Halves(state.active, state.active), correction(*state.solution))
            solution, size = jax.tree.map(jnp.add, state.solution, step), sizes(step)
            # Each half is judged alone: one may be all noise, or grow along a dependent row.
            improving = (size > converged * sizes(solution)) & (size < _PROGRESS * state.last_size)
            active = improving.any(axis=0) & (state.passes < _MAX_PASSES)
            return _Refinement(solution, size, active, state.passes + 1)

        unknown_size = jnp.full((2, len(attempts)), jnp.inf, dtype)
        start = _Refinement(zeros, unknown_size, attempts != FINISHED, jnp.int32(1))
        return lax.while_loop(lambda state: state.active.any(), improve, start).solution


class _Refinement(NamedTuple):
    solution: Halves
    last_size: Array
    active: Array
    passes: Array


def _is_finite(halves: Halves) -> Array:
    return jnp.isfinite(total(halves.columns) + total(halves.rows))
