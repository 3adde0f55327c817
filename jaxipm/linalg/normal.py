"""Form and factor the normal matrix S = B diag(weights) B' + diag(diagonal).

Each class analyses a shape or pattern once. `bind(B)` does the work that depends only on the
entries, and returns `factor(weights, diagonal, shift)`, which returns a solver for S. The diagonal
of S is multiplied by 1 + `shift`, so that dependent rows keep a positive pivot.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxipm.linalg.cholesky import Solver, factor_dense
from jaxipm.linalg.lanes import stack_rows, take
from jaxipm.linalg.ldl import Elimination
from jaxipm.linalg.matrix import DenseMatrix, SparseMatrix, product
from jaxipm.linalg.ordering import Costs, order_pivots
from jaxipm.linalg.pattern import Indices, Pattern
from jaxipm.linalg.tables import Sums, pairs_within

Factor = Callable[[Array, Array, Array], Solver]

# Products of pairs of rows of a shared matrix are kept if they fit in cache (2 MB in float64).
_MAX_ROW_PRODUCTS = 2**18
# With a border the shift is eps to this power, between its own error and that of eps / shift.
_BORDER_SHIFT_POWER = 0.7
# Per table entry: the indices, their copies in the program, and the sort that builds them.
_BYTES_PER_TERM = 100
# A dense matrix is held about three times in float64: as given, scaled or factored, and in use.
_BYTES_PER_DENSE_ENTRY = 24


def _check_memory(limit: float, *, terms: float = 0, dense_entries: int = 0) -> None:
    needed = _BYTES_PER_TERM * terms + _BYTES_PER_DENSE_ENTRY * dense_entries
    if needed > limit:
        raise MemoryError(
            f"factorising this LP needs about {needed / 1e9:.3g} GB, above memory_limit = "
            f"{limit / 1e9:.3g} GB. Pass a larger memory_limit, in bytes, if the machine has it."
        )


class DenseNormal:
    """For a dense B. Many small matrices are eliminated across the lanes, others one by one."""

    def __init__(
        self, shape: tuple[int, int], lanes: int, costs: Costs, memory_limit: float
    ) -> None:
        size, inner = shape
        _check_memory(memory_limit, dense_entries=size * (size + inner))
        by_rounds = sum(costs.sparse(np.array([degree])) for degree in range(size))
        self._elimination = None
        if by_rounds < costs.dense(size):
            graph = scipy.sparse.csr_array(np.ones((size, size), bool))
            ordering = order_pivots(graph, 0, costs._replace(call=2 * by_rounds))
            self._elimination = Elimination(ordering, *np.tril_indices(size, -1), 0, lanes)

    def bind(self, B: DenseMatrix) -> Factor:
        size = B.shape[0]

        def gram(weights: Array) -> Array:
            # XLA stores a root, whereas it would recompute plain weights for each entry of B.
            roots = jnp.expand_dims(jnp.sqrt(weights.T), 1 + B.axes.index("m"))
            weighted = B.entries * roots
            left, right = B.axes.replace("m", "i"), B.axes.replace("m", "j")
            return product(f"b{left},b{right}->bij", weighted, weighted)

        def factor_one_by_one(weights: Array, diagonal: Array, shift: Array) -> Solver:
            matrix = gram(weights)
            shifted = (matrix + diagonal.T[:, None]) * (1 + shift[:, None, None])
            # It is symmetric, and LAPACK wants it by columns, so transposing it saves a copy.
            return factor_dense(jnp.where(jnp.eye(size, dtype=bool), shifted, matrix).mT)

        if self._elimination is None:
            return factor_one_by_one
        elimination = self._elimination.loaded()
        first = np.concatenate([np.arange(size), elimination.first])
        second = np.concatenate([np.arange(size), elimination.second])
        row_products = None
        if B.shared and first.size * B.shape[1] <= _MAX_ROW_PRODUCTS:
            rows = product(f"{B.axes}->mn", B.entries[0])
            row_products = DenseMatrix((take(rows, first) * take(rows, second))[None])

        def factor_across_lanes(weights: Array, diagonal: Array, shift: Array) -> Solver:
            if row_products is None:
                packed = take(gram(weights).reshape(-1, size * size).T, first * size + second)
            else:
                packed = row_products @ weights
            return elimination.factor(
                stack_rows((packed[:size] + diagonal) * (1 + shift), packed[size:])
            )

        return factor_across_lanes


class SparseNormal:
    """For a sparse B. Its dense columns D would fill S, so they border the matrix instead:

    [[S without D, D sqrt(weights)], [sqrt(weights) D', -I]] has S as its Schur complement.
    """

    def __init__(self, pattern: Pattern, lanes: int, costs: Costs, memory_limit: float) -> None:
        size, inner = pattern.shape
        lengths = np.bincount(pattern.columns, minlength=inner)
        self._border = border = _dense_columns(lengths, size, costs)
        self._is_sparse = ~np.isin(np.arange(inner), border)
        lengths = lengths * self._is_sparse
        _check_memory(memory_limit, terms=(lengths**2).sum() / 2)

        # A term of S is the product of two entries of one column. One of the border is one entry.
        by_column = np.argsort(pattern.columns, kind="stable")
        inside = by_column[self._is_sparse[pattern.columns[by_column]]]
        self._left, self._right = (inside[side] for side in pairs_within(lengths))
        self._outside = np.flatnonzero(~self._is_sparse[pattern.columns])
        border_index = np.searchsorted(border, pattern.columns[self._outside])
        first = pattern.rows[np.concatenate([self._left, self._outside])]
        second = np.concatenate([pattern.rows[self._right], size + border_index])
        sources = np.concatenate([pattern.columns[self._left], inner + border_index])

        nodes = size + border.size
        graph = scipy.sparse.csr_array((np.ones(first.size, bool), (first, second)), (nodes, nodes))
        graph = graph + graph.T + scipy.sparse.eye_array(nodes, dtype=bool)
        ordering = order_pivots(graph.tocsr(), border.size, costs)
        terms = first.size + (ordering.degrees**2).sum() / 2
        _check_memory(memory_limit, terms=terms, dense_entries=ordering.tail.size**2)
        self._elimination = Elimination(ordering, first, second, border.size, lanes)
        self._sums = Sums(
            self._elimination.locate(first, second), sources, self._elimination.first.size
        )

    def bind(self, B: SparseMatrix) -> Factor:
        size, border = B.shape[0], self._border
        squares, elimination = B.map(jnp.square), self._elimination.loaded()
        products = take(B.entries, self._left) * take(B.entries, self._right)
        coefficients = self._sums.arrange(
            jnp.concatenate([products, take(B.entries, self._outside)])
        )

        def factor(weights: Array, diagonal: Array, shift: Array) -> Solver:
            whole = squares @ weights + diagonal
            if not border.size:
                return elimination.factor(
                    stack_rows(whole * (1 + shift), self._sums(coefficients, weights))
                )
            without_border = squares @ jnp.where(self._is_sparse[:, None], weights, 0) + diagonal
            sources = jnp.concatenate([weights, jnp.sqrt(take(weights, border))])
            # Without the border, pivots can be tiny, and their inverses would swamp the corner.
            shift = jnp.maximum(shift, jnp.finfo(shift.dtype).eps ** _BORDER_SHIFT_POWER)
            corner = jnp.full((border.size, 1), -1, weights.dtype)
            solve = elimination.factor(
                stack_rows(
                    without_border + shift * whole, corner, self._sums(coefficients, sources)
                )
            )
            return lambda rhs: solve(jnp.pad(rhs, ((0, border.size), (0, 0))))[:size]

        return factor


def _dense_columns(lengths: Indices, size: int, costs: Costs) -> Indices:
    """The longest columns, if setting them aside saves most of the work."""
    by_length = np.argsort(-lengths, kind="stable")
    remaining = np.append(lengths[by_length], 0).astype(float)
    count = np.arange(remaining.size)
    forming = costs.term * np.cumsum(remaining[::-1] ** 2)[::-1] / 2
    clique = costs.square * (remaining + count) ** 2 + costs.cube * (remaining + count) ** 3
    work = forming + clique + costs.term * size * count * (count / 2 + 6.5)
    # A border is less accurate than the plain normal matrix, so a small gain is not worth it.
    best = int(np.argmin(work))
    worthwhile = 4 * (work[best] + costs.round * 100) < work[0]
    return np.sort(by_length[: best if worthwhile else 0])
