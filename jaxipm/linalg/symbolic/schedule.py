"""Decide, on the host, how each pivot of a sparse system is eliminated.

Leaves of the elimination tree need only A and the diagonal. Other pivots with short columns go in
rounds, whose tables list every product. The rest go to dense fronts. So the tables hold a bounded
number of terms for each entry of the factor.
"""

from typing import NamedTuple

import numpy as np

from jaxipm.linalg.pattern import Indices
from jaxipm.linalg.symbolic.amalgamation import Front, amalgamate, into_stages
from jaxipm.linalg.symbolic.ordering import Tree, order_pivots
from jaxipm.linalg.tables import positions_within
from jaxipm.xla.lanes import Layout

# The column lengths above which to try fronts, from the most that a table may ever hold.
_LONGEST_COLUMNS = (128, 64, 32, 16, 8)
# A round takes pivots of up to this multiple of the least degree. The larger trades fill for fewer
# rounds, which pays on chains. The second is tried only on a factor with few entries.
_DEGREE_SLACKS, _FEW_ENTRIES = (2.0, 1.2), 200_000
# An equality row that goes before its columns has a tiny pivot, which costs the dual residual some
# digits. So the columns up to this length go first, unless a free order gains this factor.
_SHORT_COLUMN, _COLUMNS_FIRST_GAIN = 40, 1.4
# A round adds about this many passes to the loops of the factorisation and the solves.
_PASSES_PER_ROUND = 8
# An entry of L costs this many terms: it is divided once, and read twice for each right-hand side.
_TERMS_PER_ENTRY = 9
# Building and compiling a term's table entry, spread over the factorisations of a few solves.
_TABLE_COST = 1.5


class Schedule(NamedTuple):
    """How to factor. The nodes that are not leaves are renumbered by their place in `kept`.

    Attributes:
        round_sizes, column, row: as `Elimination` takes them.
        stages: the fronts, numbered from the first node after the rounds.
        terms, cost: the size of the tables, and the nanoseconds that it is expected to take.
    """

    kept: Indices
    round_sizes: Indices
    column: Indices
    row: Indices
    stages: list[list[Front]]
    terms: int
    cost: float


def node_signs(shape: tuple[int, int]) -> Indices:
    """The sign of the pivot of each column of A, then of each row."""
    return np.repeat([-1, 1], shape[::-1])


class Orders(NamedTuple):
    """The orders to choose from. They are the same in every layout, and costly to find."""

    free: list[Tree]
    columns_first: Tree | None


def find_orders(ends: Indices, signs: Indices, most_entries: float) -> Orders | None:
    """None if the factor would pass `most_entries`. `ends` has shape (2, edges)."""
    edges = ends[0], ends[1], signs.size
    tree = order_pivots(*edges, _DEGREE_SLACKS[0], most_entries)
    if tree is None:
        return None
    free, entries = [tree], _lengths(tree).sum()
    most_entries = min(most_entries, 2 * _COLUMNS_FIRST_GAIN * entries)
    if entries < _FEW_ENTRIES and (tree := order_pivots(*edges, _DEGREE_SLACKS[1], most_entries)):
        free.append(tree)
    short = (signs < 0) & (np.bincount(ends.ravel(), minlength=signs.size) <= _SHORT_COLUMN)
    short[ends[:, signs[ends[1]] < 0]] = False  # Leaves may not be coupled.
    return Orders(free, order_pivots(*edges, _DEGREE_SLACKS[0], most_entries, short))


def schedule(orders: Orders, signs: Indices, layout: Layout) -> Schedule:
    """The cheapest schedule for these orders."""
    best = min((_divided(tree, signs, layout) for tree in orders.free), key=lambda own: own.cost)
    if orders.columns_first:
        by_columns = _divided(orders.columns_first, signs, layout)
        best = by_columns if by_columns.cost < _COLUMNS_FIRST_GAIN * best.cost else best
    return _numbered(*best)


class _Division(NamedTuple):
    cost: float
    tree: Tree
    heavy: np.ndarray
    stages: list[list[Front]]


def _divided(tree: Tree, signs: Indices, layout: Layout) -> _Division:
    """Move ever shorter columns from the rounds to the fronts, for as long as that pays."""
    options: list[_Division] = []
    for longest in _LONGEST_COLUMNS:
        heavy = _heavy(tree, longest)
        if options and np.array_equal(heavy, options[-1].heavy):
            continue
        stages, cost = _fronts(tree, heavy, signs, layout)
        cost += _cost_of_rounds(tree, heavy, layout)
        if options and cost > options[-1].cost:
            break
        options.append(_Division(cost, tree, heavy, stages))
    return options[-1]


def _heavy(tree: Tree, longest: int) -> np.ndarray:
    """The supernodes with a column longer than this, and their ancestors."""
    long = tree.widths + tree.depths > longest + 1
    return long | (tree.heights(long.astype(int)) > 0)


def _lengths(tree: Tree) -> Indices:
    """That of each pivot's column."""
    return np.repeat(tree.depths + tree.widths, tree.widths) - 1 - positions_within(tree.widths)


def _levels(tree: Tree) -> Indices:
    """The round in which each pivot can go."""
    return np.repeat(tree.heights(tree.widths), tree.widths) + positions_within(tree.widths)


def _cost_of_rounds(tree: Tree, heavy: np.ndarray, layout: Layout) -> float:
    light = ~np.repeat(heavy, tree.widths)
    lengths, rounds = _lengths(tree)[light], _levels(tree)[light].max(initial=0)
    terms = (lengths * (lengths / 2 + _TERMS_PER_ENTRY)).sum()
    term_cost = layout.term_cost if layout.on_cpu else 0.01 * layout.lanes
    return rounds * _PASSES_PER_ROUND * layout.step_cost + terms * (term_cost + _TABLE_COST)


def _fronts(
    tree: Tree, heavy: np.ndarray, signs: Indices, layout: Layout
) -> tuple[list[list[Front]], float]:
    if not heavy.any():
        return [], 0.0
    is_heavy = np.repeat(heavy, tree.widths)
    number = np.cumsum(is_heavy) - 1
    below = tree.below[heavy]
    pivots = np.split(number[is_heavy], np.cumsum(tree.widths[heavy])[:-1])
    boundaries = np.split(number[below.indices], below.indptr[1:-1])
    parents = np.append(0, np.cumsum(heavy))[tree.parents[heavy]]
    fronts = amalgamate(
        list(map(Front, pivots, boundaries)), parents, signs[tree.order[is_heavy]], layout
    )
    return into_stages(fronts, layout)


def _numbered(cost: float, tree: Tree, heavy: np.ndarray, stages: list[list[Front]]) -> Schedule:
    is_heavy, lengths, levels = np.repeat(heavy, tree.widths), _lengths(tree), _levels(tree)
    in_rounds = np.flatnonzero(~is_heavy & (levels > 0))
    in_rounds = in_rounds[np.argsort(levels[in_rounds], kind="stable")]
    kept = np.append(in_rounds, np.flatnonzero(is_heavy))
    number = np.zeros(levels.size, np.int64)
    number[kept] = np.arange(kept.size)

    # A pivot's column holds the rest of its supernode, then the rows under that.
    pivot, depth = np.repeat(in_rounds, lengths[in_rounds]), positions_within(lengths[in_rounds])
    owner = np.repeat(np.arange(heavy.size), tree.widths)[pivot]
    past = pivot + 1 + depth - (tree.starts + tree.widths)[owner]
    below = np.append(tree.below.indices, 0)[tree.below.indptr[owner] + np.maximum(past, 0)]
    keys = np.sort(number[pivot] * kept.size + number[np.where(past < 0, pivot + 1 + depth, below)])
    column, row = np.divmod(keys, max(kept.size, 1))
    terms = int((lengths * (lengths + 1) // 2)[~is_heavy].sum())
    return Schedule(
        tree.order[kept], np.bincount(levels[in_rounds] - 1), column, row, stages, terms, cost
    )
