"""Degenerate problems, failed problems and infinite bounds never give NaN."""

import chex
import jax
import numpy as np
import pytest

from jaxipm import Status
from tests.derivatives import cases

pytestmark = [
    pytest.mark.parametrize("dtype", [np.float64, np.float32]),
    pytest.mark.parametrize("smoothed", [False, True]),
]


def test_the_gradient_of_x_is_moderate_at_a_degenerate_optimum(differentiate, smoothed, dtype):
    problems, (m, n) = list(cases.DEGENERATE.values()), cases.SHAPE
    of_x = [cases.Outputs(np.arange(n) / n, np.zeros(()), np.zeros(m), np.zeros(n))] * len(problems)
    for found in differentiate(problems, weights=of_x, smoothed=smoothed, dtype=dtype):
        assert found.status == Status.OPTIMAL
        assert max(np.abs(leaf).max() for leaf in found.gradient) < 100


def test_every_derivative_is_finite_at_a_degenerate_optimum(differentiate, smoothed, dtype):
    for found in differentiate(list(cases.DEGENERATE.values()), smoothed=smoothed, dtype=dtype):
        chex.assert_tree_all_finite((found.tangent, found.gradient))


def test_a_failed_member_has_zero_derivative_whatever_comes_in(differentiate, smoothed, dtype):
    good = cases.of_form("mixed", 1)[0].data
    (alone,) = differentiate([good], smoothed=smoothed, dtype=dtype)
    failing, statuses = zip(*cases.FAILING, strict=True)
    changes, weights = (
        [tree] + [jax.tree.map(lambda leaf: leaf * np.nan, tree)] * len(failing)
        for tree in (alone.change, alone.weights)
    )
    first, *rest = differentiate([good, *failing], changes, weights, smoothed=smoothed, dtype=dtype)
    chex.assert_trees_all_equal(first, alone)
    for found, status in zip(rest, statuses, strict=True):
        assert found.status == status
        assert not any(leaf.any() for leaf in (*found.tangent, *found.gradient))


def test_infinite_bounds_have_zero_derivative(differentiate, smoothed, dtype):
    data = cases.of_form("mixed", 1)[0].data
    infinite = jax.tree.map(lambda leaf: np.where(np.isinf(leaf), leaf, 0), data)
    (found,) = differentiate([data], [infinite], smoothed=smoothed, dtype=dtype)
    assert not any(leaf.any() for leaf in found.tangent)
    for bounds, gradient in zip(data[2:6], found.gradient[2:6], strict=True):
        assert np.isinf(bounds).any()
        assert not gradient[np.isinf(bounds)].any()
