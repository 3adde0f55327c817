"""The system for a sparse A, factored whole in an order that keeps it sparse.

The leaves of the elimination tree go first, all at once. Taking every column of A as a leaf would
leave the normal matrix, but any row or column may be one. With w = -1 / pivot on the leaves and 1
elsewhere, and G = [A's entries between the other nodes and the leaves, I], a solve is

    reduced matrix . kept = G (w rhs),        solution = w (G' kept - rhs on the leaves).

Only w differs between problems that share A.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.linalg.factors.fronts import Fronts
from jaxipm.linalg.factors.rounds import Elimination
from jaxipm.linalg.matrix import SparseMatrix
from jaxipm.linalg.pattern import Indices, Pattern
from jaxipm.linalg.symbolic.schedule import Orders, find_orders, node_signs, schedule
from jaxipm.linalg.systems.kkt import (
    KKT,
    check_memory,
    most_entries,
    solve_each,
    too_many_entries,
)
from jaxipm.linalg.tables import Sums, pairs_within
from jaxipm.xla.lanes import VECTOR_LANES, Layout, stack_rows, take
from jaxipm.xla.packing import stored

# The vector operations around a solve cost about as much as this many entries for each node.
_TERMS_PER_NODE = 10


@functools.lru_cache(maxsize=1)  # A pattern is often analysed for two layouts in a row.
def _ordered_graph(
    pattern: Pattern, couplings: Pattern | None, memory_limit: float
) -> tuple[Indices, Indices, Orders]:
    """The ends of the edges, which couplings are among those, and the orders of the nodes.

    The nodes are the columns of A, then its rows. The edges are its entries, then the couplings
    above the diagonal.
    """
    ends, upper = np.stack([pattern.columns, pattern.rows + pattern.shape[1]]), np.zeros(0, int)
    if couplings:
        upper = np.flatnonzero(couplings.rows < couplings.columns)
        ends = np.hstack([ends, np.stack([couplings.rows, couplings.columns])[:, upper]])
    orders = find_orders(ends, node_signs(pattern.shape), most_entries(memory_limit))
    if orders is None:
        raise too_many_entries(memory_limit)
    return ends, upper, orders


class SparseAnalysis:
    """All that can be decided from the patterns of A and of the couplings."""

    def __init__(
        self, pattern: Pattern, couplings: Pattern | None, layout: Layout, memory_limit: float
    ) -> None:
        ends, self._upper, orders = _ordered_graph(pattern, couplings, memory_limit)
        self._signs = signs = node_signs(pattern.shape)
        edges, plan = ends.shape[1], schedule(orders, signs, layout)
        # With nothing left after the leaves, A is zero. One of them then stands in for the rest.
        kept, round_sizes = (
            (plan.kept, plan.round_sizes) if plan.kept.size else np.array([[0], [1]])
        )
        fronts = Fronts(plan.stages, signs[kept[round_sizes.sum() :]]) if plan.stages else None
        self.terms, self.dense_entries = plan.terms, fronts.entries if fronts else 0
        check_memory(memory_limit, terms=self.terms, entries=self.dense_entries)

        # In vectorised rounds, one right-hand side at a time is as fast, and compiles less.
        self._jointly = bool(fronts) or not layout.on_cpu or layout.lanes < VECTOR_LANES
        entries = edges + plan.row.size + _TERMS_PER_NODE * signs.size
        self._solves_per_factor = plan.cost / (
            2 * entries * layout.term_cost + 4 * layout.lanes * self.dense_entries
        )

        number = np.full(signs.size, -1)
        number[kept] = np.arange(kept.size)
        self._kept, self._is_leaf = kept.astype(np.int32), number[:, None] < 0
        # Each entry joins a node, which may be a leaf, to one that is not.
        node, other = np.where(number[ends[0]] < 0, ends, ends[::-1])
        inner, outer = np.flatnonzero(number[node] >= 0), np.flatnonzero(number[node] < 0)
        outer = outer[np.argsort(node[outer], kind="stable")]

        # A term of the reduced matrix is a product of two entries at one leaf, or an entry times 1.
        later, earlier = (outer[side] for side in pairs_within(np.bincount(node[outer])))
        self._left = np.concatenate([later, outer, inner])
        self._right = np.concatenate([earlier, outer, np.full(inner.size, edges)])
        first = number[other[self._left]]
        second = number[np.concatenate([other[earlier], other[outer], node[inner]])]
        distinct = first != second
        self.elimination = Elimination(
            signs[kept],
            round_sizes,
            plan.column,
            plan.row,
            first[distinct],
            second[distinct],
            fronts,
            layout,
        )
        targets = self.elimination.locate(first, second)
        self._reduce = Sums(targets, node[self._left], self.elimination.rows.size, layout)

        self._in_G = np.append(outer, np.full(kept.size, edges))
        rows, columns = np.append(number[other[outer]], number[kept]), np.append(node[outer], kept)
        self._G, self._GT = (
            Sums(rows, columns, kept.size, layout),
            Sums(columns, rows, signs.size, layout),
        )

    @property
    def stored_entries(self) -> int:
        """The numbers that one lane holds: the matrix, its factor, and a front's update."""
        return 2 * self.elimination.rows.size + 3 * self.dense_entries

    def bind(self, A: SparseMatrix, P: SparseMatrix | None = None) -> KKT:
        """Do the work that depends only on the entries."""
        couplings = [] if P is None else [-take(P.entries, self._upper)]
        entries = stack_rows(A.entries, *couplings, jnp.ones((1, 1)))
        products = self._reduce.arrange(entries, self._left) * self._reduce.arrange(
            entries, self._right
        )
        G, GT, products = stored(
            (self._G.arrange(entries, self._in_G), self._GT.arrange(entries, self._in_G), products)
        )
        factor_reduced = self.elimination.load()

        def factor(diagonal: Array, shift: Array) -> Callable[..., list[Array]]:
            pivots = diagonal * self._signs[:, None].astype(diagonal.dtype)
            w = stored(jnp.where(self._is_leaf, -1 / (pivots * (1 + shift)), 1))
            off_diagonal = self.elimination.rows.size - self._kept.size
            own = jnp.pad(take(pivots, self._kept), ((0, off_diagonal), (0, 0)))
            solve_reduced = factor_reduced(self._reduce(products, w, onto=own), shift)

            def solve(*right_sides: Array) -> list[Array]:
                weighted = [stored(w * rhs) for rhs in right_sides]
                kept = solve_each(
                    solve_reduced, [self._G(G, rhs) for rhs in weighted], self._jointly
                )
                spread = (self._GT(GT, x) for x in kept)
                return [
                    stored(jnp.where(self._is_leaf, w * x - rhs, x))
                    for x, rhs in zip(spread, weighted, strict=True)
                ]

            return solve

        return KKT(A, P, factor, self._solves_per_factor)
