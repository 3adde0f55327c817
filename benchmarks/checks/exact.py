"""A tiny simplex method in rational arithmetic, to settle disagreements between float solvers."""

from fractions import Fraction

import numpy as np

from benchmarks.problems.random_lps import Answer, Case
from jaxipm import Status

_exact = np.vectorize(Fraction, otypes=[object])


def exact_answer(case: Case) -> Answer:
    """Solve as min c'x with G x <= h and x split in two signs, by the two-phase method."""
    identity = np.eye(case.c.size)
    G = np.vstack([case.A, -case.A, identity, -identity])
    h = np.concatenate([case.row_upper, -case.row_lower, case.upper, -case.lower])
    G, h = G[np.isfinite(h)], h[np.isfinite(h)]
    m, n = G.shape
    # Columns: an artificial variable, both signs of x, the slacks, the right-hand side.
    rows = np.column_stack([-np.ones(m), G, -G, np.eye(m), h])
    costs = np.zeros((2, rows.shape[1]))
    costs[0, 1 : 2 * n + 1], costs[1, 0] = np.concatenate([case.c, -case.c]), 1
    table, basis = _exact(np.vstack([rows, costs])), list(range(2 * n + 1, 2 * n + 1 + m))
    if m and h.min() < 0:
        _pivot(table, basis, int(h.argmin()), 0)
        _minimise(table, basis, table[-1])
        if 0 in basis:  # Ties let the artificial variable leave first, so it is positive.
            return Answer(Status.INFEASIBLE, np.inf)
    if not _minimise(table, basis, table[-2]):
        return Answer(Status.UNBOUNDED, -np.inf)
    return Answer(Status.OPTIMAL, float(-table[-2, -1]))


def _minimise(table: np.ndarray, basis: list[int], costs: np.ndarray) -> bool:
    """Bland's rule on one row of the table. Returns whether the minimum is finite."""
    while entering := next((j for j in range(1, len(costs) - 1) if costs[j] < 0), 0):
        column = table[: len(basis), entering]
        ratios = [(table[i, -1] / a, basis[i], i) for i, a in enumerate(column) if a > 0]
        if not ratios:
            return False
        _pivot(table, basis, min(ratios)[2], entering)
    return True


def _pivot(table: np.ndarray, basis: list[int], row: int, column: int) -> None:
    scaled = table[row] / table[row, column]
    table -= np.outer(table[:, column], scaled)
    table[row], basis[row] = scaled, column
