"""Choose the pivots of a sparse LDL' factorisation, on the host.

Pivots are taken in rounds. Those of one round have a low degree and are not adjacent, so they are
eliminated together. What is left once the graph has filled in goes to dense Cholesky.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxipm.linalg.pattern import Indices

# A round takes pivots of up to this multiple of the least degree. More trades rounds for fill.
_DEGREE_SLACK = 1.5
# Each pass adds the pivots that beat all their remaining neighbours; three find nearly all.
_SELECTION_PASSES = 3
# Tables with more terms take many seconds to build and compile, so they are used only to avoid a
# tail that is too large: 6,000 nodes take 300 MB and a few seconds to factor.
_MANY_TERMS, _AFFORDABLE_TAIL = 4_000_000, 6000


class Costs(NamedTuple):
    """Nanoseconds per problem for one factorisation and its solves. Only the ratios matter."""

    term: float  # one gathered multiply-and-add
    round: float  # the loop overhead of one round
    call: float  # calling the dense routines
    square: float  # dense work per entry
    cube: float  # dense work per size^3

    def dense(self, size: int) -> float:
        return (size > 0) * self.call + self.square * size**2 + self.cube * size**3

    def sparse(self, degrees: Indices) -> float:
        """A pivot of degree d costs d (d + 1) / 2 updates, and 2 d in each of three solves."""
        return self.round + self.term * float((degrees * (degrees / 2 + 6.5)).sum())


class Ordering(NamedTuple):
    """Nodes in pivot order, and the pattern of L below each sparse pivot."""

    nodes: Indices  # The sparse pivots, then the dense tail.
    round_sizes: Indices
    degrees: Indices  # The length of each sparse pivot's column.
    neighbours: Indices  # Those columns, one after the other.

    @property
    def tail(self) -> Indices:
        return self.nodes[self.degrees.size :]


def order_pivots(graph: scipy.sparse.csr_array, last: int, costs: Costs) -> Ordering:
    """Order a symmetric Boolean pattern with a full diagonal. The `last` nodes stay in the tail."""
    nodes = np.arange(graph.shape[0])
    tie_break = np.random.default_rng(0).permutation(nodes.size)
    rounds: list[tuple[Indices, Indices, Indices]] = []
    spent, best_cost, best_rounds, best_tail = 0.0, costs.dense(nodes.size), 0, nodes
    terms = 0
    while nodes.size > last:
        degrees = np.diff(graph.indptr).astype(np.int64) - 1
        pivots = _independent_pivots(graph, degrees, tie_break[nodes], nodes.size - last)
        spent += costs.sparse(degrees[pivots])
        # Degrees rarely fall again, so once one pivot costs far more than it saves, stop looking.
        saving = costs.dense(nodes.size) - costs.dense(nodes.size - int(pivots.sum()))
        if spent > best_cost or costs.sparse(degrees[pivots]) > 4 * saving + costs.round:
            break
        terms += int((degrees[pivots] ** 2).sum()) // 2
        if terms > _MANY_TERMS and nodes.size <= _AFFORDABLE_TAIL:
            break
        columns = graph[pivots][:, ~pivots]
        rounds.append((nodes[pivots], degrees[pivots], nodes[~pivots][columns.indices]))
        nodes = nodes[~pivots]
        graph = (graph[~pivots][:, ~pivots] + columns.T @ columns).tocsr()
        if spent + costs.dense(nodes.size) < best_cost:
            best_cost, best_rounds, best_tail = spent + costs.dense(nodes.size), len(rounds), nodes
    kept = rounds[:best_rounds]
    pivots, degrees, neighbours = (
        np.concatenate([np.zeros(0, int), *(entry[k] for entry in kept)]) for k in range(3)
    )
    sizes = np.array([entry[0].size for entry in kept], int)
    return Ordering(np.concatenate([pivots, best_tail]), sizes, degrees, neighbours)


def _independent_pivots(
    graph: scipy.sparse.csr_array, degrees: Indices, tie_break: Indices, eligible: int
) -> np.ndarray:
    """A mask of low-degree nodes among the first `eligible`, no two of them adjacent (Luby)."""
    candidates = np.flatnonzero(degrees[:eligible] <= _DEGREE_SLACK * degrees[:eligible].min() + 2)
    priority = degrees * (tie_break.max() + 1) + tie_break
    chosen = np.zeros(degrees.size, bool)
    for _ in range(_SELECTION_PASSES):
        rivals = graph[candidates][:, candidates]
        strongest = np.minimum.reduceat(priority[candidates][rivals.indices], rivals.indptr[:-1])
        wins = strongest == priority[candidates]
        chosen[candidates[wins]] = True
        candidates = candidates[~(rivals @ wins)]
        if not candidates.size:
            break
    return chosen
