"""Network problems with small integer data, so that most have many optimal vertices.

Every vertex is integral. The first problem of each batch has no costs at all.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.problems.batches import batch
from benchmarks.problems.random_lps import Case
from benchmarks.problems.workloads import grid, transport_matrix

SIDE, COST_LEVELS = 6, 3


def _costs(rng: np.random.Generator, count: int, n: int) -> np.ndarray:
    costs = rng.integers(COST_LEVELS, size=(count, n)) * 1.0
    costs[0] = 0
    return costs


def assignments(count: int, seed: int) -> Case:
    one, costs = np.ones(2 * SIDE), _costs(np.random.default_rng(seed), count, SIDE**2)
    return batch(costs, transport_matrix(SIDE), one, one)


def shortest_paths(count: int, seed: int) -> Case:
    network = grid(SIDE, 1, seed)
    A, b = network["A_eq"], network["b_eq"]
    return batch(_costs(np.random.default_rng(seed), count, A.shape[1]), A, b, b)


def transports(count: int, seed: int) -> Case:
    """Some supplies and demands are zero."""
    rng, A = np.random.default_rng(seed), transport_matrix(SIDE)
    b = (rng.poisson(0.5, (count, SIDE**2)) @ A.T).astype(float)
    return batch(_costs(rng, count, SIDE**2), A, b, b)


TIED: dict[str, Callable[[int, int], Case]] = {
    "assignment": assignments,
    "shortest-path": shortest_paths,
    "transport": transports,
}
