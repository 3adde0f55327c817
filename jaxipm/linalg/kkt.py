"""The quasi-definite system that every Newton step and every derivative solves:

    [[-Dx, A'], [A, Dy]] [x; y] = [f; g],    Dx and Dy positive and diagonal.

One side is eliminated, which leaves a normal matrix on the other. Conjugate gradients,
preconditioned by its factor, remove what the factor's shift and rounding leave.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.linalg.cholesky import Solver
from jaxipm.linalg.lanes import choose, largest, total
from jaxipm.linalg.matrix import Matrix
from jaxipm.linalg.normal import DenseNormal, Factor, SparseNormal
from jaxipm.linalg.ordering import Costs
from jaxipm.linalg.pattern import Pattern

# The shift starts at this many roundings of the diagonal: what a long column's pivot can lose.
_SHIFT_ROUNDINGS = 4
# Each pass removes about one badly factored direction. Refinement ends after this many passes, or
# after that many without a gain.
_MAX_REFINEMENTS, _PATIENCE = 40, 12


def least_shift(dtype: jnp.dtype) -> float:
    """The relative diagonal shift to try first."""
    return _SHIFT_ROUNDINGS * float(jnp.finfo(dtype).eps)


def pinned(dtype: jnp.dtype) -> float:
    """A diagonal entry that holds its unknown at zero, with room left for products."""
    return float(jnp.finfo(dtype).max) ** 0.5


class Analysis(NamedTuple):
    """All that can be decided from the shape and pattern of A."""

    keeps_rows: bool
    normal: DenseNormal | SparseNormal


def _costs(lanes: int, on_cpu: bool) -> Costs:
    """Fitted to XLA on an x86 CPU. Elsewhere a round is taken to cost several kernel launches."""
    if not on_cpu:
        return Costs(term=8, round=2e5, call=3000, square=10, cube=0.015)
    # With few lanes a term is not vectorised, and building and compiling its table counts too.
    return Costs(term=0.5 + 24 / lanes**2, round=8000 / lanes, call=3000, square=25, cube=0.015)


@functools.lru_cache(maxsize=16)
def analyse(
    shape: tuple[int, int],
    pattern: Pattern | None,
    keeps_rows: bool,
    lanes: int,
    on_cpu: bool,
    memory_limit: float,
) -> Analysis:
    """Choose the pivots of the normal matrix on the rows or the columns. The result is cached."""
    m, n = shape
    costs = _costs(lanes, on_cpu)
    if pattern is None:
        return Analysis(
            keeps_rows, DenseNormal(shape if keeps_rows else (n, m), lanes, costs, memory_limit)
        )
    oriented = pattern if keeps_rows else pattern.transposed()
    return Analysis(keeps_rows, SparseNormal(oriented, lanes, costs, memory_limit))


class KKT:
    """The system for one matrix A, ready to be factored for any diagonals."""

    def __init__(self, A: Matrix, analysis: Analysis) -> None:
        self.A = A
        self.keeps_rows = analysis.keeps_rows
        self._B = A if analysis.keeps_rows else A.T
        self._factor: Factor = analysis.normal.bind(self._B)  # type: ignore[arg-type]

    def factor(self, Dx: Array, Dy: Array, shift: Array) -> "Factorization":
        """Factor for Dx of shape (n, lanes) and Dy of shape (m, lanes)."""
        weights, diagonal = (1 / Dx, Dy) if self.keeps_rows else (1 / Dy, Dx)
        solver = self._factor(weights, diagonal, shift)
        return Factorization(self.keeps_rows, self._B, weights, diagonal, solver)


class _Estimate(NamedTuple):
    eliminated: Array
    kept: Array
    error: Array


class _Refinement(NamedTuple):
    latest: _Estimate
    best: _Estimate
    residual: Array
    search: Array
    energy: Array
    active: Array
    passes: Array
    limit: Array


class Factorization(NamedTuple):
    """In terms of B, the system is  e = weights (B'k - f),  B e + diagonal k = g."""

    keeps_rows: bool
    B: Matrix
    weights: Array
    diagonal: Array
    solve_normal: Solver

    def solve(self, f: Array, g: Array) -> tuple[Array, Array]:
        """(x, y) for f of shape (n, lanes) and g of shape (m, lanes). A failed factor gives NaN."""
        if not self.keeps_rows:
            f, g = -g, f
        weighted = self.weights * f
        kept = self.solve_normal(g + self.B @ weighted)
        eliminated = self.weights * (self.B.T @ kept) - weighted
        return (eliminated, kept) if self.keeps_rows else (-kept, eliminated)

    def refine(
        self, f: Array, g: Array, x: Array, y: Array, accuracy: Array, check: Array
    ) -> tuple[Array, Array, Array]:
        """Bring the residual of a `solve` within `accuracy`, in the lanes to `check`.

        Returns x, y, and the lanes that needed it.
        """
        if self.keeps_rows:
            return self._refine(x, y, g, accuracy, check)
        y, x, needed = self._refine(y, -x, f, accuracy, check)
        return -x, y, needed

    def _refine(
        self, eliminated: Array, kept: Array, g: Array, accuracy: Array, check: Array
    ) -> tuple[Array, Array, Array]:
        residual = lax.cond(
            check.any(),
            lambda: g - self.B @ eliminated - self.diagonal * kept,
            lambda: jnp.zeros_like(kept),
        )
        first = _Estimate(eliminated, kept, largest(jnp.abs(residual)))
        needed = check & (first.error > accuracy)

        def once(carry: tuple[_Estimate, Array]) -> tuple[_Estimate, Array]:
            return self._conjugate_gradients(carry[0], residual, accuracy, needed), ~carry[1]

        # Unlike `cond`, a loop that is skipped copies nothing.
        best, _ = lax.while_loop(lambda carry: carry[1], once, (first, needed.any()))
        return best.eliminated, best.kept, needed

    def _conjugate_gradients(
        self, first: _Estimate, residual: Array, accuracy: Array, needed: Array
    ) -> _Estimate:
        """Both halves are accumulated: e recomputed from k would magnify k's rounding."""

        def improve(state: _Refinement) -> _Refinement:
            preconditioned = self.solve_normal(state.residual)
            energy = total(state.residual * preconditioned)
            search = preconditioned + energy / state.energy * state.search
            change = self.weights * (self.B.T @ search)
            response = self.B @ change + self.diagonal * search
            length = energy / total(search * response)
            residual = state.residual - length * response
            latest = _Estimate(
                state.latest.eliminated + length * change,
                state.latest.kept + length * search,
                largest(jnp.abs(residual)),
            )
            # The residual may rise before it falls, and never falls if the system is inconsistent.
            gains, passes = state.active & (latest.error < state.best.error), state.passes + 1
            best = choose(gains, latest, state.best)
            limit = jnp.where(gains, jnp.minimum(passes + _PATIENCE, _MAX_REFINEMENTS), state.limit)
            active = state.active & (latest.error > accuracy) & (passes < limit)
            return _Refinement(latest, best, residual, search, energy, active, passes, limit)

        ones, limit = jnp.ones_like(first.error), jnp.full_like(needed, _PATIENCE, jnp.int32)
        start = _Refinement(
            first, first, residual, jnp.zeros_like(residual), ones, needed, jnp.int32(0), limit
        )
        return lax.while_loop(lambda state: state.active.any(), improve, start).best
