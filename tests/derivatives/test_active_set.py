"""Derivatives without smoothing, against those of the optimal basis."""

import functools

import chex
import jax
import jax.flatten_util
import numpy as np
import pytest
import scipy.optimize

from tests.derivatives import cases
from tests.derivatives.cases import DEGENERATE, FORMS, Data


@pytest.mark.parametrize("form", FORMS)
def test_the_generated_basis_is_the_one_that_highs_finds(form):
    for vertex in cases.of_form(form, 4):
        data = vertex.data
        highs = scipy.optimize.milp(data.c, bounds=data[4:6], constraints=data[1:4])
        np.testing.assert_allclose(cases.basic_solution(data, vertex).x, highs.x, atol=1e-8)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-2)])
@pytest.mark.parametrize("form", FORMS)
def test_both_modes_match_the_basis(differentiate, form, dtype, tolerance):
    vertices = cases.of_form(form, 32)
    results = differentiate([vertex.data for vertex in vertices], dtype=dtype)
    for vertex, found in zip(vertices, results, strict=True):
        reference = functools.partial(cases.basic_solution, vertex=vertex)
        cases.assert_derivatives(found, reference, vertex.data, tolerance)


@pytest.mark.parametrize("form", FORMS)
def test_the_whole_jacobian_matches_the_basis(differentiate, form):
    (vertex,) = cases.of_form(form, 1)
    data = vertex.data
    flat, unflatten = jax.flatten_util.ravel_pytree(data)
    changes = [cases.tied(data, jax.device_get(unflatten(unit))) for unit in np.eye(len(flat))]
    for start in range(0, len(changes), 32):
        some = changes[start : start + 32]
        for found in differentiate([data] * len(some), some):
            expected = cases.derivative(
                lambda d: cases.basic_solution(d, vertex), data, found.change
            )
            chex.assert_trees_all_close(found.tangent, expected, rtol=1e-6, atol=1e-6)


def test_units_do_not_matter(differentiate):
    rng, vertices = np.random.default_rng(1), cases.of_form("mixed", 16)
    rows, columns = (10 ** rng.uniform(-4, 4, size) for size in cases.SHAPE)
    units = Data(columns, np.outer(rows, columns), rows, rows, 1 / columns, 1 / columns, 1, 1)
    plain = differentiate([vertex.data for vertex in vertices])
    rescaled = differentiate(
        [jax.tree.map(np.multiply, vertex.data, units) for vertex in vertices],
        [jax.tree.map(np.multiply, found.change, units) for found in plain],
    )
    for first, second in zip(plain, rescaled, strict=True):
        np.testing.assert_allclose(
            second.tangent.x * columns, first.tangent.x, rtol=1e-5, atol=1e-5
        )


def test_a_tie_moves_by_the_least_norm(differentiate):
    data = DEGENERATE["tie"]
    (found,) = differentiate([data], [cases.only(data, row_lower=1, row_upper=1)])
    np.testing.assert_allclose(found.tangent.x[:3], [0.5, 0.5, 0], atol=1e-7)


def test_a_degenerate_vertex_is_exact_if_its_rows_still_meet(differentiate):
    corner, redundant = DEGENERATE["three rows at a corner"], DEGENERATE["redundant row"]
    changes = [
        cases.only(corner, row_upper=[1, 2, 3]),
        cases.only(redundant, row_lower=[1, 2], row_upper=[1, 2]),
    ]
    first, second = differentiate([corner, redundant], changes)
    np.testing.assert_allclose(first.tangent.x[:2], [1, 2], atol=1e-7)
    np.testing.assert_allclose(second.tangent.x[:3], [1, 0, 0], atol=1e-7)
    assert first.tangent.objective == pytest.approx(-3)


def test_a_degenerate_vertex_moves_by_least_squares_otherwise(differentiate):
    data = cases.small([-1], [[1], [1]], -np.inf, 1)
    (found,) = differentiate([data], [cases.only(data, row_upper=[1, 0])])
    assert found.tangent.x[0] == pytest.approx(0.5, abs=1e-4)
