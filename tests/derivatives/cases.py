"""LPs of every form in one shape, so that one compilation covers them, and their derivatives.

The references use NumPy only, and are differentiated by complex steps.
"""

from typing import NamedTuple

import chex
import jax
import numpy as np
import scipy.optimize

from benchmarks.problems.random_lps import Case, grown
from jaxipm import LP, Status
from jaxipm import solve as solve_lp

inf = np.inf
SHAPE = (6, 9)


class Data(NamedTuple):
    """The numbers of an LP, and the smoothing."""

    c: np.ndarray
    A: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    offset: np.ndarray
    mu: np.ndarray


class Outputs(NamedTuple):
    x: np.ndarray
    objective: np.ndarray
    row_duals: np.ndarray
    reduced_costs: np.ndarray


class Vertex(NamedTuple):
    """An LP and its optimum: each side is -1 at a lower bound, 1 at an upper one, 0 if basic."""

    data: Data
    column_sides: np.ndarray
    row_sides: np.ndarray


# The kinds of bounds on the rows, and on the columns.
FORMS = {
    "standard": (["fixed"], ["lower"]),
    "inequalities": (["upper"], ["lower"]),
    "free": (["lower", "upper"], ["free", "lower", "upper"]),
    "boxed": (["fixed", "upper"], ["both"]),
    "fixed": (["fixed", "lower"], ["lower", "fixed", "lower"]),
    "ranged": (["both"], ["both", "upper"]),
    "mixed": (
        ["fixed", "lower", "upper", "both", "free"],
        ["free", "lower", "upper", "both", "fixed"],
    ),
}


def outputs(solution):
    return Outputs(*(getattr(solution, name) for name in Outputs._fields))


def stack(trees, dtype=np.float64):
    return jax.tree.map(lambda *leaves: np.stack(leaves).astype(dtype), *trees)


def member(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf[index]), tree)


def solve(data, *, smoothed=False, **options):
    """The outputs, and the status."""
    solution = solve_lp(LP(*data[:7]), smoothing=data.mu if smoothed else None, **options)
    return outputs(solution), solution.status


def nondegenerate(A, row_kinds, column_kinds, rng, mu=0.1):
    """Bounds and costs around a random basis of A, with no slack or dual below 0.2."""
    m, n = A.shape
    rows, columns = np.resize(row_kinds, m), np.resize(column_kinds, n)
    while True:
        binding = _choose(rows == "fixed", rows != "free", rng.integers(1, min(m, n) + 1), rng)
        basic = _choose(columns == "free", columns != "fixed", binding.sum(), rng)
        B = A[binding][:, basic]
        if binding.sum() == basic.sum() and np.linalg.cond(B) < 10 * len(B):
            break
    x = rng.normal(size=n)
    lower, upper, column_sides, reduced_costs = _bounds_around(x, columns, ~basic, rng)
    row_lower, row_upper, row_sides, y = _bounds_around(A @ x, rows, binding, rng)
    c, offset = A.T @ y + reduced_costs, np.array(rng.normal())
    data = Data(c, A, row_lower, row_upper, lower, upper, offset, np.array(mu))
    return Vertex(data, column_sides, row_sides)


def _choose(required, allowed, count, rng):
    chosen = required.copy()
    spare = rng.permutation(np.flatnonzero(allowed & ~required))
    chosen[spare[: max(count - required.sum(), 0)]] = True
    return chosen


def _bounds_around(values, kinds, active, rng):
    below, above, dual = rng.uniform(0.2, 2, (3, len(values)))
    either = rng.choice([-1, 1], len(values))
    sides = active * np.select([kinds == "lower", kinds == "upper"], [-1, 1], either)
    lower = np.where((sides < 0) | (kinds == "fixed"), values, values - below)
    upper = np.where((sides > 0) | (kinds == "fixed"), values, values + above)
    lower[np.isin(kinds, ["upper", "free"])] = -inf
    upper[np.isin(kinds, ["lower", "free"])] = inf
    return lower, upper, sides, -sides * dual


def basic_solution(data, vertex):
    """The outputs for `data` at the basis of `vertex`."""
    basic, binding = vertex.column_sides == 0, vertex.row_sides != 0
    x = np.where(basic, 0, np.where(vertex.column_sides < 0, data.lower, data.upper))
    b = np.where(vertex.row_sides < 0, data.row_lower, data.row_upper)[binding]
    B, y = data.A[binding][:, basic], np.zeros(len(binding), x.dtype)
    x[basic] = np.linalg.solve(B, b - data.A[binding] @ x)
    y[binding] = np.linalg.solve(B.T, data.c[basic])
    return Outputs(x, data.c @ x + data.offset, y, data.c - data.A.T @ y)


def central_point(data, near):
    """The minimiser of the barrier problem, by Newton's method from a point `near` it."""
    n = len(data.c)
    G = np.vstack([np.eye(n), data.A])
    lower, upper = np.r_[data.lower, data.row_lower], np.r_[data.upper, data.row_upper]
    equal = lower.real == upper.real
    x, E = near.astype(G.dtype), G[equal]
    for _ in range(6):
        above, below = (
            np.where(kept, 1 / np.where(kept, G @ x - np.where(kept, side, 0), 1), 0)
            for side in (lower, upper)
            for kept in [np.isfinite(side) & ~equal]
        )
        duals = data.mu * (above + below)
        hessian = G.T * (data.mu * (above**2 + below**2)) @ G
        system = np.block([[hessian, -E.T], [E, np.zeros((len(E), len(E)))]])
        step = np.linalg.solve(system, np.r_[G.T @ duals - data.c, lower[equal] - E @ x])
        x, duals[equal] = x + step[:n], step[n:]
    return Outputs(x, data.c @ x + data.offset, duals[n:], duals[:n])


def near_centre(data):
    """A start for `central_point` if there are no equalities, by damped Newton steps."""
    G = np.vstack([np.eye(len(data.c)), data.A])
    G, h = np.vstack([G, -G]), np.r_[data.upper, data.row_upper, -data.lower, -data.row_lower]
    G, h = G[np.isfinite(h)], h[np.isfinite(h)]
    margin = np.eye(len(data.c) + 1)[-1]
    x = scipy.optimize.linprog(-margin, np.c_[G, np.ones(len(h))], h, bounds=(None, None)).x[:-1]
    while True:
        scaled = G / (h - G @ x)[:, None]
        step = -np.linalg.solve(scaled.T @ scaled, data.c / data.mu + scaled.sum(axis=0))
        decrement = np.linalg.norm(scaled @ step)
        if decrement < 0.01:
            return x
        x = x + step / (1 + decrement)


def direction(data, rng):
    """A random change of every number."""
    change = Data(*(rng.normal(size=np.shape(leaf)) for leaf in data))
    return tied(data, change._replace(mu=change.mu * data.mu))


def tied(data, change):
    """`change`, but with both sides of each equality moving together."""
    return change._replace(
        row_upper=np.where(data.row_lower == data.row_upper, change.row_lower, change.row_upper),
        upper=np.where(data.lower == data.upper, change.lower, change.upper),
    )


def derivative(reference, data, change):
    """The derivative of `reference(data)` along `change`, exact to rounding."""
    step = 1e-30
    moved = Data(*(value + step * 1j * delta for value, delta in zip(data, change, strict=True)))
    return Outputs(*(np.imag(leaf) / step for leaf in reference(moved)))


def assert_derivatives(found, reference, data, tolerance):
    """Both modes agree with the derivative of `reference`, relative to its largest entry."""
    assert found.status == Status.OPTIMAL
    expected = derivative(reference, data, found.change)
    allowed = tolerance * max(np.abs(leaf).max() for leaf in expected)
    chex.assert_trees_all_close(found.tangent, expected, rtol=0, atol=allowed)
    assert abs(dot(found.gradient, found.change) - dot(found.weights, expected)) <= allowed


def dot(first, second):
    return sum((a * b).sum() for a, b in zip(first, second, strict=True))


def only(data, **changes):
    """A change of the named numbers alone, with arrays filled up by zeros."""
    zeros = Data(*map(np.zeros_like, data))
    for name, values in changes.items():
        getattr(zeros, name).flat[: np.size(values)] = values
    return zeros


def small(c, A, row_lower, row_upper, lower=0, upper=inf, mu=0.1):
    """A small LP, filled up to `SHAPE` with free rows and with columns fixed at zero."""
    case = grown(Case(c, A, row_lower, row_upper, lower, upper), SHAPE)
    return Data(*case, np.array(0.0), np.array(mu))


def of_form(form, count, mu=0.1):
    """Seeded nondegenerate LPs."""
    rng = np.random.default_rng(list(FORMS).index(form))
    return [nondegenerate(rng.normal(size=SHAPE), *FORMS[form], rng, mu) for _ in range(count)]


DEGENERATE = {
    "tie": small([1, 1, 3], [[1, 1, 1]], 1, 1),
    "no costs": small([0, 0, 0], [[1, 1, 1]], 1, 1),
    "three rows at a corner": small([-1, -1], [[1, 0], [0, 1], [1, 1]], -inf, [1, 1, 2]),
    "redundant row": small([1, 2, 3], [[1, 1, 1], [2, 2, 2]], [1, 2], [1, 2]),
    "empty row": small([1, 2], [[1, 1], [0, 0]], [1, 0], [1, 0]),
    "equality typed twice": small([1, 2, 3], [[1, 1, 1], [-1, -1, -1]], -inf, [1, -1]),
    "single point": small([1, 2], [[1, 1]], 2, 2, upper=1),
    "no inequality": small([1, 2], [[1, 1], [1, 0]], 1, 1, lower=-inf),
    "huge bounds": small([1, 2], [[1, 1], [1, 0]], [1, -1e18], [1, 1e18], upper=1e20),
}
FAILING = [
    (small([1, 2], [[1, 1]], -1, -1), Status.INFEASIBLE),
    (small([1, 2], [[1, 1]], 1, 1, lower=2, upper=1), Status.INFEASIBLE),
    (small([-1, 2], [[1, 1]], 1, inf), Status.UNBOUNDED),
    (small([np.nan, 2], [[1, 1]], 1, 1), Status.INVALID_INPUT),
    (small([1, 2], [[np.nan, 1]], 1, 1), Status.INVALID_INPUT),
    (small([1, 2], [[inf, 1]], 1, 1), Status.INVALID_INPUT),
    (small([1, 2], [[1, 1]], np.nan, 1), Status.INVALID_INPUT),
    (small([1, 2], [[1, 1]], 1, 1)._replace(offset=np.array(np.nan)), Status.INVALID_INPUT),
]
