"""The central point and its derivatives, against Newton's method on the barrier problem."""

import functools

import chex
import numpy as np
import pytest

from jaxipm import Status
from tests.derivatives import cases
from tests.derivatives.cases import FORMS, inf, small

PRECISIONS = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-2)]
)


def check_against_the_barrier(differentiate, problems, dtype, tolerance):
    results = differentiate(problems, smoothed=True, dtype=dtype)
    for data, found in zip(problems, results, strict=True):
        reference = functools.partial(cases.central_point, near=found.outputs.x)
        cases.assert_derivatives(found, reference, data, tolerance)
        chex.assert_trees_all_close(found.outputs, reference(data), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("mu", [1e4, 10, 0.1, 1e-3, 1e-5])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_and_mu(differentiate, form, mu):
    problems = [vertex.data for vertex in cases.of_form(form, 8, mu)]
    check_against_the_barrier(differentiate, problems, np.float64, 1e-6)


@pytest.mark.parametrize("mu", [1, 0.1, 1e-3])
@pytest.mark.parametrize("form", FORMS)
def test_float32(differentiate, form, mu):
    problems = [vertex.data for vertex in cases.of_form(form, 8, mu)]
    check_against_the_barrier(differentiate, problems, np.float32, 1e-2)


def test_a_thin_interior_is_not_taken_for_an_empty_one(differentiate):
    rows = [[1, 1, 1], [-1, -1, -1]]
    problems = [small([1, 2, 3], rows, -inf, [1 + width, -1]) for width in (1e-2, 1e-3, 1e-4)]
    check_against_the_barrier(differentiate, problems, np.float64, 1e-6)


def test_a_lone_variable_sits_at_mu_over_its_cost(differentiate):
    """Its slack can halve while its dual doubles, as if there were no interior."""
    rng = np.random.default_rng(0)
    problems = [small([c], [[0]], -inf, inf, mu=mu) for c, mu in 10 ** rng.uniform(-2, 2, (32, 2))]
    for data, found in zip(problems, differentiate(problems, smoothed=True), strict=True):
        assert found.outputs.x[0] == pytest.approx(data.mu / data.c[0], rel=1e-7)


def _redundant_row(c, A, x, mu):
    more = np.vstack([A, A.sum(axis=0)])
    return small(c, more, more @ x, more @ x, mu=mu), small(c, A, A @ x, A @ x, mu=mu)


def _equalities_typed_twice(c, A, x, mu):
    both = np.vstack([A, -A])
    return small(c, both, -inf, both @ x, mu=mu), small(c, A, A @ x, A @ x, mu=mu)


def _variables_forced_to_zero(c, A, x, mu):
    forced = np.arange(len(x)) < 2
    more, x, upper = np.vstack([A, A[0] + forced]), x * ~forced, np.where(forced, 0, inf)
    return small(c, more, more @ x, more @ x, mu=mu), small(c, A, A @ x, A @ x, 0, upper, mu)


@PRECISIONS
@pytest.mark.parametrize("mu", [1, 0.1, 1e-3])
@pytest.mark.parametrize(
    "spellings", [_redundant_row, _equalities_typed_twice, _variables_forced_to_zero]
)
def test_an_awkward_spelling_gives_what_the_plain_one_does(
    differentiate, spellings, mu, dtype, tolerance
):
    rng, pairs = np.random.default_rng(0), []
    for _ in range(16):
        A, (x, reduced_costs) = rng.normal(size=(3, 9)), rng.uniform(0.1, 1, (2, 9))
        pairs.append(spellings(A.T @ rng.normal(size=3) + reduced_costs, A, x, mu))
    changes = [cases.only(awkward, c=rng.normal(size=9)) for awkward, _ in pairs]
    results = differentiate([pair[0] for pair in pairs], changes, smoothed=True, dtype=dtype)
    for (_, plain), found in zip(pairs, results, strict=True):
        assert found.status == Status.OPTIMAL
        start = np.minimum(found.outputs.x, plain.upper)
        reference = functools.partial(cases.central_point, near=start)
        x, dx = reference(plain).x, cases.derivative(reference, plain, found.change).x
        np.testing.assert_allclose(found.outputs.x, x, atol=tolerance * np.abs(x).max())
        np.testing.assert_allclose(found.tangent.x, dx, atol=tolerance * np.abs(dx).max())
        chex.assert_tree_all_finite(found.gradient)


@PRECISIONS
def test_an_unbounded_optimal_set_gives_the_sharp_solution(differentiate, dtype, tolerance):
    problems = [small([1, 0], [[1, 1]], 1, inf), small([1, -1, 2], [[1, -1, 1]], 1, 1)]
    results = differentiate(problems, smoothed=True, dtype=dtype)
    for found, optimum in zip(results, (0, 1), strict=True):
        assert found.status == Status.INACCURATE
        assert "optimal set is unbounded" in Status(found.status).message
        assert found.outputs.objective == pytest.approx(optimum, abs=tolerance)
        assert not any(leaf.any() for leaf in found.gradient)


def test_a_traced_mu_out_of_range_fails_alone(differentiate):
    problems = [small([1, 2], [[1, 1]], 1, 1, mu=mu) for mu in (0.1, 0, -1, np.nan, inf)]
    good, *bad = differentiate(problems, smoothed=True)
    assert good.status == Status.OPTIMAL
    for found in bad:
        assert found.status == Status.INVALID_INPUT
        assert not any(leaf.any() for leaf in found.gradient)
