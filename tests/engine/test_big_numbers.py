"""Huge costs, bounds and entries, and data that are consistent only to rounding."""

import json

import jax
import numpy as np
import pytest
import scipy.optimize

from benchmarks.checks.exact import exact_answer
from benchmarks.problems.big_numbers import as_meant, draw
from benchmarks.problems.random_lps import Case, grown, solve_cases
from benchmarks.problems.workloads import transport_matrix
from jaxipm import LP, Status, solve
from jaxipm.problem.scipy_form import scipy_form

INF, SHAPE, COUNT = np.inf, (12, 25), 32
ACCURACY = {"float64": 1e-6, "float32": 1e-3}
UNDECIDED = Status.ITERATION_LIMIT, Status.NUMERICAL_ERROR, Status.INACCURATE
PRECISIONS = pytest.mark.parametrize("dtype", ACCURACY)


def solve_all(lps, dtype):
    """Every batch here has one shape, so each precision compiles once."""
    cases = [Case(*(array.astype(dtype) for array in grown(lp, SHAPE))) for lp in lps]
    return solve_cases(cases + cases[:1] * (COUNT - len(cases)))[: len(cases)]


def is_right(solution, status, objective, dtype):
    if status != Status.OPTIMAL:
        return solution.status == status
    error = abs(solution.objective - objective) / max(1, abs(objective))
    return solution.success and error <= ACCURACY[dtype]


@PRECISIONS
def test_the_reported_inputs(data_dir, dtype):
    lines = map(json.loads, (data_dir / "big_numbers.jsonl").read_text().splitlines())
    lines = [line for line in lines if line["dtype"] == dtype]
    keys = "c", "A_ub", "b_ub", "A_eq", "b_eq", "bounds"
    lps = [scipy_form(*(line[key] for key in keys))[0] for line in lines]
    assert len(lps) >= 10
    for line, lp, solution in zip(lines, lps, solve_all(lps, dtype), strict=True):
        if line["borderline"] and solution.status == Status.INACCURATE:
            assert solution.objective == pytest.approx(line["objective"], rel=ACCURACY[dtype])
            continue
        excused = np.abs(lp.A).max() >= 1e8 and solution.status in UNDECIDED
        status = Status[line["status"].upper()]
        assert excused or is_right(solution, status, line["objective"], dtype), line["id"]


KINDS = {
    "unpaid penalty": lambda big: (Case([-1, -2, big], [[1, 1, -1]], -INF, 4, 0, INF), -8),
    "idle bounds": lambda big: (Case([1, 1, 1], [[1, -1, 0]], 0, 0, 0, big), 0),
    "wide optimal face": lambda big: (Case([1, -1], [[1, -1]], 1, big, -big, big), 1),
    "only penalties": lambda big: (Case([0, big], [[1, 1]], 1, 1, 0, INF), 0),
    "cheap ray": lambda big: (Case([-1, 0, big], [[1, -1, -1]], -INF, 4, 0, INF), -INF),
    "small conflict": lambda big: (Case([-1, 0], [[1, -1]] * 2, [1, -big], [big, 0], 0, big), INF),
}


@PRECISIONS
@pytest.mark.parametrize("kind", KINDS)
def test_an_idle_number_changes_nothing(kind, dtype):
    largest = float(np.finfo(dtype).max)
    sizes = [*np.geomspace(1e4, largest / 2, COUNT - 1), largest]
    lps, objectives = zip(*map(KINDS[kind], sizes), strict=True)
    status = {INF: Status.INFEASIBLE, -INF: Status.UNBOUNDED}.get(objectives[0], Status.OPTIMAL)
    for big, solution in zip(sizes, solve_all(lps, dtype), strict=True):
        assert is_right(solution, status, objectives[0], dtype), big


@PRECISIONS
def test_a_huge_number_that_matters_is_kept(dtype):
    sizes = np.geomspace(1e4, 1e30, COUNT // 2)
    reached = [Case([-1, 1], [[1, 1]], 0, INF, 0, big) for big in sizes]
    paid = [Case([1, big], [[1, 1]], 3, INF, 0, [1, INF]) for big in sizes]
    for solution, objective in zip(
        solve_all(reached + paid, dtype), [*-sizes, *1 + 2 * sizes], strict=True
    ):
        assert is_right(solution, Status.OPTIMAL, objective, dtype), objective


# In these, x or y runs far enough out to hide a conflict or a ray, or a row's sum overflows.
DECEPTIVE = {
    "forbidden-arcs": [2920],
    "idle-bounds": [87, 642, 2288, 2451, 3318, 4411, 6529, 7421],
    "penalties-and-bounds": [2372, 3813],
    "big-m-rows": [40, 905, 1104, 1661, 4220, 4852, 7991, 8228, 8232, 8329],
    "zero-sides": [1672],
}


@PRECISIONS
def test_large_terms_excuse_no_real_miss(dtype):
    cases = [draw(family, dtype, seed) for family, seeds in DECEPTIVE.items() for seed in seeds]
    for case, solution in zip(cases, solve_all(cases, dtype), strict=True):
        exact = exact_answer(as_meant(case))
        assert solution.status in UNDECIDED or is_right(solution, *exact, dtype), case


@PRECISIONS
def test_the_largest_float_is_no_bound(dtype):
    (solution,) = solve_all([Case([-1], [[1]], 0, INF, 0, np.finfo(dtype).max)], dtype)
    assert solution.status == Status.UNBOUNDED


MARGINS = transport_matrix(5)


def transport(seed, excess=0.0):
    """Each marginal sums to 1 in float32."""
    rng = np.random.default_rng(seed)
    masses = rng.uniform(0.1, 1, (2, 5)).astype(np.float32)
    b = (masses / masses.sum(axis=1, keepdims=True)).astype(float) * [[1], [1 + excess]]
    return Case(rng.uniform(1, 20, 25), MARGINS, b.ravel(), b.ravel(), 0, INF)


def test_marginals_that_agree_to_float32_rounding_give_a_usable_answer():
    cases = [transport(seed) for seed in range(COUNT)]
    assert max(abs(case.row_lower @ np.repeat([1, -1], 5)) for case in cases) > 3e-8
    for case, solution in zip(cases, solve_all(cases, "float64"), strict=True):
        assert solution.status in (Status.OPTIMAL, Status.INACCURATE)
        highs = scipy.optimize.linprog(case.c, A_eq=MARGINS[:-1], b_eq=case.row_lower[:-1])
        assert solution.objective == pytest.approx(highs.fun, rel=1e-6)
        np.testing.assert_allclose(MARGINS @ solution.x, case.row_lower, atol=1e-6)


def test_marginals_that_disagree_are_infeasible():
    solutions = solve_all([transport(seed, 1e-4) for seed in range(COUNT)], "float64")
    assert all(solution.status == Status.INFEASIBLE for solution in solutions)


@pytest.mark.parametrize("smoothing", [None, 0.01])
def test_gradients_pass_through_rounded_marginals(smoothing):
    costs, b = (
        np.array([getattr(transport(k), name) for k in range(8)]) for name in ("c", "row_lower")
    )
    balanced = b - (b @ np.repeat([1, -1], 5))[:, None] * np.eye(10)[0]

    def loss(c, b):
        solution = solve(LP(c, MARGINS, b, b), tol=1e-6, smoothing=smoothing)
        return solution.objective + solution.x @ np.arange(25.0) / 25, solution.status

    gradient = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True)))
    (by_c, by_b), status = gradient(costs, b)
    (exact_by_c, exact_by_b), _ = gradient(costs, balanced)
    assert (status == Status.OPTIMAL).all()
    np.testing.assert_allclose(by_c, exact_by_c, atol=1e-3)
    # Only changes that keep the totals equal have a meaningful derivative.
    balancing = np.eye(10)[:9] + np.repeat([1, -1], (5, 4))[:, None] * np.eye(10)[9]
    np.testing.assert_allclose(by_b @ balancing.T, exact_by_b @ balancing.T, atol=1e-2)
