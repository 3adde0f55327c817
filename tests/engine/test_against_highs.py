"""Statuses, objectives, duals and rays of awkward random LPs. `benchmarks.fuzz` is the long run."""

from collections import Counter

import jax
import numpy as np
import pytest
import scipy.optimize

from benchmarks import fuzz
from benchmarks.checks import verify
from benchmarks.checks.exact import exact_answer
from benchmarks.problems.random_lps import Case, grown, highs_answer, integer_lp, solve_cases
from jaxipm import Status

INF = np.inf
COUNT = 200


@pytest.mark.parametrize("shape", fuzz.SHAPES, ids=str)
@pytest.mark.parametrize("family", fuzz.FAMILIES)
def test_no_status_is_wrong(family, shape):
    outcomes = dict(fuzz.outcomes(family, shape, range(COUNT)))
    assert [seed for seed, outcome in outcomes.items() if outcome == "WRONG"] == []
    counts = Counter(outcomes.values())
    # Costs that span fifteen digits can hide the deciding term below rounding.
    assert counts["undecided"] <= (0.03 * COUNT if family == "outliers" else 0)
    assert counts["OPTIMAL"] and counts["INFEASIBLE"] and counts["UNBOUNDED"]


def test_float32_solves_power_flows_with_free_angles():
    buses, count, rng = 30, 32, np.random.default_rng(0)
    ends = np.eye(buses)
    lines = np.vstack([ends - np.roll(ends, 1, 1), (ends - np.roll(ends, 7, 1))[::3]])
    flow = 10 ** rng.uniform(2, 3.5, (len(lines), 1)) * lines[:, 1:]
    A = np.block([[ends[:, ::5], -lines.T @ flow], [np.zeros((len(lines), 6)), flow]])
    c, limit = np.pad(rng.uniform(2, 5, 6), (0, buses - 1)), np.full(len(lines), 25.0)
    lower, upper = np.repeat([[0, -INF], [60, INF]], [6, buses - 1], axis=1)
    cases = [
        Case(c, A, np.append(load, -limit), np.append(load, limit), lower, upper)
        for load in rng.uniform(2, 10, (count, buses))
    ]
    rounded = [Case(*(array.astype(np.float32) for array in case)) for case in cases]
    for case, solution in zip(cases, solve_cases(rounded), strict=True):
        assert solution.status == Status.OPTIMAL and solution.iterations < 15
        assert solution.objective == pytest.approx(highs_answer(case).objective, rel=1e-3)


def test_the_exact_referee_agrees_with_highs():
    rng = np.random.default_rng(0)
    for case in (integer_lp(rng, 4, 4) for _ in range(40)):
        exact, highs = exact_answer(case), highs_answer(case)
        assert exact.status == highs.status
        assert exact.status != Status.OPTIMAL or exact.objective == pytest.approx(
            highs.objective, abs=1e-9
        )


def test_the_checks_reject_false_proofs():
    case = Case(*map(np.array, ([1.0, -1], [[1.0, 1]], [1.0], [2.0], [0.0, 0], [INF, INF])))
    assert verify.primal_error(case, np.array([3.0, 0])) > 0.1
    assert verify.dual_error(case, np.array([0.0]), case.c, objective=-2) > 0.1
    assert verify.dual_ray_error(case, np.array([1.0])) > 0.1
    assert verify.primal_ray_error(case, np.array([0.0, 1])) > 0.1


def padded(c, A, row_lower, row_upper, lower=0, upper=INF):
    """A small LP in the first fuzzing shape, so that it needs no compilation of its own."""
    return grown(Case(c, A, row_lower, row_upper, lower, upper), fuzz.SHAPES[0])


# The kinds of LP on which solvers have been reported wrong, with answers in closed form.
OPTIMAL = {
    "big-M coefficient": (padded([-1, 3], [[1, -1e6]], -INF, 0, upper=[5, 1]), -5 + 15e-6),
    "coefficient of 1e12": (padded([-1, 0], [[7, 1e12], [7, -1e12]], -INF, [1e12, 0], upper=1), -1),
    "rows of very different size": (
        padded([1, 1], [[1, 0], [1e6, 2e6]], [2, 8e6], INF, -INF, [2, INF]),
        5,
    ),
    "tiny coefficients": (padded([-1, 0], [[4e-10, 1]], 2e-3, 2e-3, upper=[9e6, INF]), -5e6),
    "right-hand side of 1e9": (
        padded([-3, 0, 1], [[1, 1, 0], [1, 0, -1]], [2e9, 0], [2e9, 0]),
        -4e9,
    ),
    "huge finite bounds": (padded([-1, -1], [[1, 1]], 1, INF, upper=1e16), -2e16),
    "huge bounds that do not bind": (padded([1, 2], [[1, 1]], 1, 1e18, [0, -3], 1e18), -2),
    "equality as two inequalities": (padded([2, 3], [[1, 1], [-1, -1]], -INF, [4, -4]), 8),
    "dependent equalities": (
        padded([1, 2, 4], [[1, 1, 0], [0, 1, 1], [1, 2, 1]], [1, 1, 2], [1, 1, 2]),
        2,
    ),
    "nearly dependent equalities": (
        padded([1, 0], [[1, 1], [1, 1 + 2**-16]], [2, 2 + 2**-16], [2, 2 + 2**-16]),
        1,
    ),
    "one feasible point": (padded([-1, -1], [[1, 2], [3, 1]], -INF, 0), 0),
    "zero row and pinned variable": (padded([-2, 1], [[0, 0], [1, 0]], -INF, [0, 3], [3, 1]), -5),
    "degenerate vertex": (
        padded([-1, -1], [[1, 0], [0, 1], [1, 1], [1, -1]], -INF, [1, 1, 2, 0]),
        -2,
    ),
    "matrix game": (
        padded(
            [-1, 0, 0],
            [[1, -900, 300], [1, 500, -700], [0, 1, 1]],
            [-INF, -INF, 1],
            [0, 0, 1],
            [-INF, 0, 0],
        ),
        -200,
    ),
    "unbounded optimal face": (padded([0, 1], [[1, 0]], -INF, -2, [-INF, -1]), -1),
    "zero objective": (padded([0], [[1]], -INF, -2, -INF), 0),
    "bounds only": (padded([-2], [[0]], -INF, INF, -3, 6), -12),
    "solution far from the data": (
        padded([0, 0, 0, 1], np.eye(4) - 1e3 * np.eye(4, k=-1), [1, 0, 0, 0], INF),
        1e9,
    ),
}
NO_OPTIMUM = {
    "zero row with a nonzero side": (padded([4], [[0]], 3, 3), Status.INFEASIBLE),
    "inconsistent duplicates": (
        padded([1, 1], [[1, 1], [1, 1]], [1, 2], [1, 2]),
        Status.INFEASIBLE,
    ),
    "fixed variable breaks a row": (
        padded([1, 1], [[2, 1]], -INF, 3, [2, 0], [2, INF]),
        Status.INFEASIBLE,
    ),
    "default bounds forbid it": (padded([1, 1], [[1, 2]], -INF, -1.3), Status.INFEASIBLE),
    "infeasible with an improving ray": (
        padded([-1, -1], [[1, -1], [-1, 1]], -INF, [1, -2]),
        Status.INFEASIBLE,
    ),
    "small conflict beside a huge row": (
        padded([0, 1], [[1, 0], [1, 0], [0, 1]], [1, -INF, 1e9], [INF, 0.999, INF]),
        Status.INFEASIBLE,
    ),
    "ray in free variables": (padded([-1, -1], [[1, -1]], 0, 0, -INF), Status.UNBOUNDED),
    "ray with the origin infeasible": (padded([1, 0, -2], [[1, 1, -1]], -1, -1), Status.UNBOUNDED),
    "ray along parallel rows": (
        padded([-1, 0], [[1, -1], [2, -2]], [0, -INF], [INF, 1], -INF),
        Status.UNBOUNDED,
    ),
}


@pytest.fixture(scope="module")
def solved():
    cases = {name: case for name, (case, _) in (OPTIMAL | NO_OPTIMUM).items()}
    return dict(zip(cases, solve_cases(filled(list(cases.values()))), strict=False))


def filled(cases):
    return cases + cases[:1] * (COUNT - len(cases))


@pytest.mark.parametrize("name", OPTIMAL)
def test_awkward_optimum(solved, name):
    case, objective = OPTIMAL[name]
    assert solved[name].status == Status.OPTIMAL
    assert solved[name].objective == pytest.approx(objective, rel=1e-7, abs=1e-8)
    assert fuzz.certified(case, solved[name])


@pytest.mark.parametrize("name", NO_OPTIMUM)
def test_awkward_ray(solved, name):
    case, status = NO_OPTIMUM[name]
    assert solved[name].status == status
    assert solved[name].objective == (INF if status == Status.INFEASIBLE else -INF)
    assert fuzz.certified(case, solved[name])


def test_unique_duals_are_those_of_highs():
    rng = np.random.default_rng(3)
    draws = [
        (rng.normal(size=7), rng.normal(size=(4, 7)), rng.uniform(0.1, 1, 4)) for _ in range(20)
    ]
    solutions = solve_cases(filled([padded(c, A, -INF, b, -1, 1) for c, A, b in draws]))
    for (c, A, b), solution in zip(draws, solutions, strict=False):
        highs = scipy.optimize.linprog(c, A, b, bounds=(-1, 1))
        np.testing.assert_allclose(solution.row_duals, highs.ineqlin.marginals, atol=1e-6)
        np.testing.assert_allclose(
            solution.reduced_costs, highs.lower.marginals + highs.upper.marginals, atol=1e-6
        )


def test_a_bad_problem_gets_its_own_status_and_changes_no_other():
    good = [fuzz.draw("integer", fuzz.SHAPES[0], seed)[0] for seed in range(COUNT)]
    base = padded([1, 1], [[1, 1]], 1, 2)

    def spoilt(field, value):
        array = getattr(base, field).copy()
        array.flat[0] = value
        return base._replace(**{field: array})

    bad = [(spoilt(field, np.nan), Status.INVALID_INPUT) for field in Case._fields]
    bad += [(spoilt(field, INF), Status.INVALID_INPUT) for field in ("c", "A")]
    crossed = ("row_lower", 3), ("row_upper", -INF), ("upper", -1), ("lower", INF)
    bad += [(spoilt(*change), Status.INFEASIBLE) for change in crossed]
    alone = solve_cases(good)
    mixed = solve_cases([case for case, _ in bad] + good[: -len(bad)][::-1])
    assert [solution.status for solution in mixed[: len(bad)]] == [status for _, status in bad]
    assert all(np.isfinite(solution.x).all() for solution in mixed)
    jax.tree.map(np.testing.assert_array_equal, mixed[len(bad) :][::-1], alone[: -len(bad)])


def test_no_infeasible_point_comes_back_after_a_drift_or_a_late_ray():
    """In the first, x drifts past a far bound as tau collapses. The second finds its ray last."""
    found = dict(fuzz.outcomes("outliers", (4, 7), [30734, 33079] * (COUNT // 2)))
    assert found[30734] != "WRONG" and found[33079] == "UNBOUNDED"
