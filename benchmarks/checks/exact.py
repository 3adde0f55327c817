"""A tiny simplex method in exact arithmetic, to settle disagreements between float solvers.

Every float is an integer over a power of two, so the table can hold integers over one common
denominator. Edmonds' pivoting keeps it so without ever taking a greatest common divisor.
"""

import math

import numpy as np

from benchmarks.problems.random_lps import Answer, Case
from jaxipm import Status

_ARTIFICIAL = 0
_COSTS, _INFEASIBILITY = -2, -1


class _Table:
    """Row i reads basic[i] = (entries[i, -1] - entries[i, :-1] @ nonbasic) / denominator."""

    def __init__(self, entries: np.ndarray) -> None:
        columns = entries.shape[1] - 1
        self.entries, self.denominator = entries, 1
        self.nonbasic = list(range(columns))
        self.basic = list(range(columns, columns + len(entries) + _COSTS))

    def pivot(self, row: int, column: int) -> None:
        old = self.entries
        pivot = old[row, column]
        new = (pivot * old - np.outer(old[:, column], old[row])) // self.denominator
        new[row], new[:, column] = old[row], -old[:, column]
        new[row, column] = self.denominator
        self.entries, self.denominator = new if pivot > 0 else -new, abs(pivot)
        self.basic[row], self.nonbasic[column] = self.nonbasic[column], self.basic[row]

    def minimise(self, objective: int) -> bool:
        """Bland's rule on one row of the table. Returns whether the minimum is finite."""
        while descents := [
            (name, j)
            for j, name in enumerate(self.nonbasic)
            if name != _ARTIFICIAL and self.entries[objective, j] < 0
        ]:
            column = min(descents)[1]
            row = self._blocking_row(column)
            if row is None:
                return False
            self.pivot(row, column)
        return True

    def _blocking_row(self, column: int) -> int | None:
        rates, room, best = self.entries[:, column], self.entries[:, -1], None
        for i in sorted(range(len(self.basic)), key=self.basic.__getitem__):
            if rates[i] > 0 and (best is None or room[i] * rates[best] < room[best] * rates[i]):
                best = i
        return best


def _integers(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Python integers, and the power of two that divides them to give `values`."""
    ratios = [value.as_integer_ratio() for value in values.ravel().tolist()]
    unit = max((denominator for _, denominator in ratios), default=1)
    scaled = [numerator * (unit // denominator) for numerator, denominator in ratios]
    return np.array(scaled, object).reshape(values.shape), unit


def exact_answer(case: Case) -> Answer:
    """Solve as min c'x with G x <= h and x split in two signs, by the two-phase method.

    The objective is rounded once, to infinity if it is beyond the largest float.
    """
    identity = np.eye(case.c.size)
    G = np.vstack([case.A, -case.A, identity, -identity])
    h = np.concatenate([case.row_upper, -case.row_lower, case.upper, -case.lower])
    G, h = G[np.isfinite(h)], h[np.isfinite(h)]
    (G, row_unit), (h, bound_unit), (c, cost_unit) = map(_integers, (G, h, np.asarray(case.c)))
    # Columns: the artificial variable, both signs of x, the right-hand side.
    entries = np.zeros((h.size + 2, 2 * c.size + 2), object)
    entries[:_COSTS, 1:], entries[_COSTS, 1:-1] = np.column_stack([G, -G, h]), np.append(c, -c)
    entries[:_COSTS, _ARTIFICIAL], entries[_INFEASIBILITY, _ARTIFICIAL] = -1, 1
    table = _Table(entries)
    if h.size and h.min() < 0:
        table.pivot(int(h.argmin()), _ARTIFICIAL)
        table.minimise(_INFEASIBILITY)
        if _ARTIFICIAL in table.basic:  # Ties let it leave first, so it is positive.
            return Answer(Status.INFEASIBLE, math.inf)
    if not table.minimise(_COSTS):
        return Answer(Status.UNBOUNDED, -math.inf)
    value = -table.entries[_COSTS, -1] * row_unit
    try:
        return Answer(Status.OPTIMAL, value / (table.denominator * bound_unit * cost_unit))
    except OverflowError:
        return Answer(Status.OPTIMAL, math.inf if value > 0 else -math.inf)
