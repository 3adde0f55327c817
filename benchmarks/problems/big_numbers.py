"""Small random LPs with the huge numbers that people write on purpose, and rounded marginals.

`draw(family, dtype, seed)` gives one. The families with huge numbers share one shape, and so one
compilation. Their ordinary numbers are small integers, which every precision holds exactly.
"""

import zlib
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from benchmarks.problems.random_lps import INF, Case, integer_lp
from benchmarks.problems.workloads import transport_matrix

ROWS, COLUMNS = 6, 9
LEAST_HUGE = 1e4
# Most huge numbers in real models are below this, so they get half of the draws.
COMMON_HUGE = 1e20
MARGINAL_POINTS, MISMATCH = 8, 1e-4

# Gives this many huge numbers.
Huge = Callable[[int], np.ndarray]


def _huge_numbers(rng: Generator, dtype: str) -> Huge:
    """A model has one favourite huge number, or several unrelated ones."""
    largest = float(np.finfo(dtype).max)

    def one() -> float:
        top = rng.choice([COMMON_HUGE, largest, INF], p=[0.5, 0.4, 0.1])
        if top == INF:
            return largest
        exponent = rng.uniform(np.log10(LEAST_HUGE), np.log10(top))
        return min(largest, 10 ** (np.floor(exponent) if rng.random() < 0.5 else exponent))

    favourite, varied = one(), rng.random() < 0.3
    return lambda count: np.array([one() if varied else favourite for _ in range(count)])


def _some(rng: Generator, size: int, share: float) -> np.ndarray:
    """A mask with at least one entry set."""
    return (rng.random(size) < share) | (np.arange(size) == rng.integers(size))


def forbidden_arcs(rng: Generator, huge: Huge) -> Case:
    """A transport problem, or a flow with negative cycles. Some need a forbidden arc after all."""
    c, forbidden = rng.integers(0, 10, COLUMNS) * 1.0, _some(rng, COLUMNS, 0.2)
    if rng.random() < 0.5:
        A = transport_matrix(ROWS // 2)
    else:
        tails = rng.integers(ROWS, size=COLUMNS)
        heads = (tails + rng.integers(1, ROWS, COLUMNS)) % ROWS
        A, c = np.eye(ROWS)[:, tails] - np.eye(ROWS)[:, heads], c - 4
    flow = rng.integers(0, 6, COLUMNS) * (~forbidden | (rng.random() < 0.2))
    b = A @ flow + (rng.random() < 0.15) * np.eye(ROWS)[0]
    upper = np.where(rng.random(COLUMNS) < 0.2, flow + rng.integers(0, 3, COLUMNS), INF)
    return Case(np.where(forbidden, huge(COLUMNS), c), A, b, b, np.zeros(COLUMNS), upper)


def _with_columns(case: Case, c: np.ndarray, A: np.ndarray, upper: float) -> Case:
    return case._replace(
        c=np.append(case.c, c),
        A=np.hstack([case.A, A]),
        lower=np.append(case.lower, np.zeros(c.size)),
        upper=np.append(case.upper, np.full(c.size, upper)),
    )


def penalties(rng: Generator, huge: Huge, soft: int = 2) -> Case:
    """Some rows may be missed in either direction, at a huge price."""
    misses = np.eye(ROWS)[:, rng.permutation(ROWS)[:soft]]
    case = integer_lp(rng, ROWS, COLUMNS - 2 * soft)
    return _with_columns(case, huge(2 * soft), np.hstack([misses, -misses]), INF)


def _closed(rng: Generator, huge: Huge, case: Case) -> Case:
    """With huge numbers in place of some or all of the infinite bounds."""
    share = rng.choice([0.3, 0.7, 1])
    sides = (
        np.where(np.isinf(side) & _some(rng, side.size, share), sign * huge(side.size), side)
        for side, sign in zip(case[2:], (-1, 1, -1, 1), strict=True)
    )
    return Case(case.c, case.A, *sides)


def idle_bounds(rng: Generator, huge: Huge) -> Case:
    """They bind only where the LP without them is unbounded."""
    return _closed(rng, huge, integer_lp(rng, ROWS, COLUMNS))


def penalties_and_bounds(rng: Generator, huge: Huge) -> Case:
    return _closed(rng, huge, penalties(rng, huge))


def big_m_rows(rng: Generator, huge: Huge, extra: int = 2) -> Case:
    """Rows +-x <= M z with a priced z in [0, 1], and rows +-M x <= b."""
    m, n = ROWS - extra, COLUMNS - extra
    prices = rng.integers(0, 6, extra) * 1.0
    case = _with_columns(integer_lp(rng, m, n), prices, np.zeros((m, extra)), 1.0)
    rows, sides = np.zeros((extra, COLUMNS)), np.zeros(extra)
    for i, big in enumerate(huge(extra)):
        column, sign = rng.integers(n), rng.choice([-1, 1])
        if rng.random() < 0.7:
            rows[i, [column, n + i]] = sign, -big
        else:
            rows[i, column], sides[i] = sign * big, rng.integers(-5, 6)
    return case._replace(
        A=np.vstack([case.A, rows]),
        row_lower=np.append(case.row_lower, np.full(extra, -INF)),
        row_upper=np.append(case.row_upper, sides),
    )


def zero_sides(rng: Generator, huge: Huge) -> Case:
    """A cone inside a huge box, so the only numbers that could give x a unit are huge."""
    case = integer_lp(rng, ROWS, COLUMNS)
    rows = (np.where(np.isinf(side), side, 0.0) for side in (case.row_lower, case.row_upper))
    c = np.abs(case.c) if rng.random() < 0.5 else case.c
    upper = np.where(_some(rng, COLUMNS, rng.choice([0.5, 1])), huge(COLUMNS), INF)
    return Case(c, case.A, *rows, np.zeros(COLUMNS), upper)


def marginals(rng: Generator, excess: float) -> Case:
    """Transport between histograms normalised in float32, the first then raised by `excess`."""
    mass = rng.random((2, MARGINAL_POINTS), np.float32)
    b = ((mass / mass.sum(axis=1, keepdims=True)) * np.array([[1 + excess], [1.0]])).ravel()
    n = MARGINAL_POINTS**2
    A = transport_matrix(MARGINAL_POINTS)
    return Case(rng.random(n), A, b, b, np.zeros(n), np.full(n, INF))


def balanced(case: Case) -> Case:
    """The transport problem that was meant: both marginals normalised again in float64."""
    mass = case.row_lower.reshape(2, -1)
    b = (mass / mass.sum(axis=1, keepdims=True)).ravel()
    return case._replace(row_lower=b, row_upper=b)


HUGE_FAMILIES: dict[str, Callable[[Generator, Huge], Case]] = {
    "forbidden-arcs": forbidden_arcs,
    "penalties": penalties,
    "idle-bounds": idle_bounds,
    "penalties-and-bounds": penalties_and_bounds,
    "big-m-rows": big_m_rows,
    "zero-sides": zero_sides,
}
ROUNDED, MISMATCHED = "rounded-marginals", "mismatched-marginals"
MARGINAL_FAMILIES = {
    ROUNDED: partial(marginals, excess=0.0),
    MISMATCHED: partial(marginals, excess=MISMATCH),
}


def draw(family: str, dtype: str, seed: int) -> Case:
    """One problem, with its arrays in "float32" or "float64"."""
    rng = np.random.default_rng([seed, zlib.crc32(family.encode())])
    if family in MARGINAL_FAMILIES:
        case = MARGINAL_FAMILIES[family](rng)
    else:
        case = HUGE_FAMILIES[family](rng, _huge_numbers(rng, dtype))
    return Case(*(array.astype(dtype) for array in case))


def _in_float64(case: Case, no_bound_from: float) -> Case:
    c, A, *sides = (array.astype(float) for array in case)
    opened = (np.where(abs(s) >= no_bound_from, np.copysign(INF, s), s) for s in sides)
    return Case(c, A, *opened)


def as_meant(case: Case) -> Case:
    """In float64, and with no bound where the bound is the largest float of its own type."""
    return _in_float64(case, float(np.finfo(case.c.dtype).max))


def without_huge_numbers(case: Case) -> Case:
    """Huge bounds are dropped, and variables with a huge cost stay at their lower bound of 0."""
    case, barred = _in_float64(case, LEAST_HUGE), case.c >= LEAST_HUGE
    return case._replace(c=np.where(barred, 0, case.c), upper=np.where(barred, 0, case.upper))
