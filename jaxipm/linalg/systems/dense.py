"""The system for a dense A. One whole side is eliminated, which leaves a normal matrix.

With B = A or A', and that side's diagonal as 1 / weights, this is B diag(weights) B' + diagonal.
Couplings tie the columns together, so beside them the rows are eliminated, and P is added.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.linalg.factors.fronts import Solver, cholesky, substitute
from jaxipm.linalg.factors.rounds import Elimination
from jaxipm.linalg.matrix import DenseMatrix, product
from jaxipm.linalg.systems.kkt import KKT, check_memory, solve_each
from jaxipm.xla.lanes import VECTOR_LANES, Layout, stack_rows, take
from jaxipm.xla.packing import stored

# On a CPU, vectorised rounds across the lanes beat LAPACK on matrices up to this size.
_SMALL = 64
# Up to this size they do so in one lane too, since without a library call XLA joins all the loops.
_TINY = 16
# Forming and factoring a normal matrix costs one solve for each this many of its rows.
_SIZE_PER_SOLVE = 20
# Products of pairs of rows are kept if they fit the last cache (16 MB in float64). If each lane has
# its own, they are read with no reuse, and pay only within the second cache.
_MAX_SHARED_PRODUCTS, _MAX_OWN_PRODUCTS = 2**21, 2**16
# The weighted copies of a shared matrix are made a few columns at a time, within this many entries.
_MAX_WEIGHTED = 2**26
# No library call forms half of a symmetric product. From this size on, a CPU gains by leaving out
# the lower left quarter.
_HALVED = 48
# At four times the size, a factorisation takes up to 64 times as long.
_TALL = 4


def eliminates_columns(m: int, n: int, has_equalities: bool) -> bool:
    """Whether to leave an m x m matrix to factor rather than an n x n one.

    Eliminating an equality row costs accuracy, so then the saving has to be large.
    """
    return m <= (_TALL if has_equalities else 1) * n


def factors_across_lanes(size: int, layout: Layout) -> bool:
    return layout.on_cpu and size <= (_SMALL if layout.lanes >= VECTOR_LANES else _TINY)


class DenseAnalysis:
    """All that can be decided from the shape of A."""

    def __init__(
        self, shape: tuple[int, int], eliminates_columns: bool, layout: Layout, memory_limit: float
    ) -> None:
        self._eliminates_columns, self._on_cpu = eliminates_columns, layout.on_cpu
        size, inner = shape if eliminates_columns else shape[::-1]
        check_memory(memory_limit, entries=size * (size + inner))
        self._elimination = None
        if factors_across_lanes(size, layout):
            ones, below = np.ones(size, int), np.triu_indices(size, 1)
            self._elimination = Elimination(ones, ones, *below, *below, None, layout)

    def bind(self, A: DenseMatrix, P: DenseMatrix | None = None) -> KKT:
        """Do the work that depends only on the entries."""
        n, B = A.shape[1], A if self._eliminates_columns else A.T
        factor_normal = (self._across_lanes if self._elimination else self._one_by_one)(B, P)
        # Negating the whole system swaps the roles of the two sides.
        sign = 1 if self._eliminates_columns else -1

        def sides(values: Array) -> tuple[Array, ...]:
            return (values[:n], values[n:])[::sign]

        def factor(diagonal: Array, shift: Array) -> Callable[..., list[Array]]:
            eliminated, kept = sides(diagonal)
            weights = 1 / eliminated
            solve_normal = factor_normal(weights, kept, shift)

            def solve(*right_sides: Array) -> list[Array]:
                halves = [sides(stored(rhs)) for rhs in right_sides]
                reduced = [sign * g + B @ (weights * f) for f, g in halves]
                kept = solve_each(solve_normal, reduced, jointly=self._elimination is None)
                eliminated = [
                    sign * weights * (B.T @ x - f) for x, (f, _) in zip(kept, halves, strict=True)
                ]
                return [
                    stored(stack_rows(*both[::sign])) for both in zip(eliminated, kept, strict=True)
                ]

            return solve

        return KKT(A, P, factor, B.shape[0] / _SIZE_PER_SOLVE)

    def _one_by_one(self, B: DenseMatrix, P: DenseMatrix | None) -> Callable[..., Solver]:
        def factor(weights: Array, diagonal: Array, shift: Array) -> Solver:
            matrix = _gram(B, weights, self._on_cpu)
            matrix = matrix if P is None else matrix + P.entries
            shifted = (matrix + diagonal.T[:, None]) * (1 + shift[:, None, None])
            # LAPACK wants it by columns, so transposing it is no copy.
            L = cholesky(jnp.where(jnp.eye(len(diagonal), dtype=bool), shifted, matrix).mT)
            return lambda rhs: substitute(L, substitute(L, rhs.T), True).T

        return factor

    def _across_lanes(self, B: DenseMatrix, P: DenseMatrix | None) -> Callable[..., Solver]:
        assert self._elimination is not None
        size, factor_packed = B.shape[0], self._elimination.load()
        first, second = (
            side.astype(np.int32) for side in (self._elimination.rows, self._elimination.columns)
        )
        couplings = None if P is None else stored(P.entries[:, first, second].T)
        row_products = None
        most = _MAX_SHARED_PRODUCTS if B.shared else _MAX_OWN_PRODUCTS
        if len(B.entries) * first.size * B.shape[1] <= most:
            rows = product(f"b{B.axes}->bmn", B.entries)
            row_products = DenseMatrix(stored(rows[:, first] * rows[:, second]), "mn", B.unrolled)

        def factor(weights: Array, diagonal: Array, shift: Array) -> Solver:
            if row_products is None:
                gram = _gram(B, weights, self._on_cpu)
                packed = take(gram.reshape(-1, size * size).T, second * size + first)
            else:
                packed = row_products @ weights
            if couplings is not None:
                packed += couplings
            return factor_packed(
                packed + jnp.pad(diagonal, ((0, first.size - size), (0, 0))), shift
            )

        return factor


def _gram(B: DenseMatrix, weights: Array, on_cpu: bool) -> Array:
    """B diag(weights) B', with shape (lanes, size, size). Only its upper triangle is complete."""
    (size, inner), lanes, axis = B.shape, weights.shape[1], 1 + B.axes.index("n")
    left, right = B.axes.replace("m", "i"), B.axes.replace("m", "j")
    edges = [0, size // 2, size] if on_cpu and size >= _HALVED else [0, size]

    def part(entries: Array, weights: Array) -> Array:
        weights = jnp.expand_dims(stored(weights.T), 3 - axis)

        def strip(start: int, end: int) -> Array:
            own, later = (
                lax.slice_in_dim(entries, start, stop, 1, 3 - axis) for stop in (end, size)
            )
            block = product(f"b{left},b{right}->bij", own * weights, later)
            return jnp.pad(block, ((0, 0), (0, 0), (start, 0)))

        return jnp.concatenate(list(map(strip, edges, edges[1:])), axis=1)

    # A copy no larger than the normal matrices, or than the caller's own matrices, is affordable.
    width = max(size, _MAX_WEIGHTED // (lanes * size))
    if width >= inner or not B.shared:
        return part(B.entries, weights)

    def add_block(index: Array, gram: Array) -> Array:
        # The last block overlaps the one before, whose columns it must not count again.
        start = jnp.minimum(index * width, inner - width)
        fresh = (start + jnp.arange(width) >= index * width)[:, None]
        block = jnp.where(fresh, lax.dynamic_slice_in_dim(weights, start, width), 0)
        return gram + part(lax.dynamic_slice_in_dim(B.entries, start, width, axis), block)

    return lax.fori_loop(
        0, -(-inner // width), add_block, jnp.zeros((lanes, size, size), weights.dtype)
    )
