"""A warm start with `vertex=True`, where the new problem is unlike the old one."""

import dataclasses

import jax
import numpy as np
import pytest

from jaxipm import LP, Status, solve

INF = np.inf


def test_costs_in_smaller_units_are_not_taken_for_a_tie():
    def cheapest(c, **options):
        return solve(LP(*map(np.float32, (c, [[1, 1]], 1, 1))), vertex=True, **options)

    found = cheapest([2e-6, 1e-6], warm_start=cheapest([1, 2]))
    assert found.success and found.x.tolist() == [0, 1]


@pytest.mark.parametrize(("dtype", "far"), [(np.float32, 1e6), (np.float64, 1e15)])
def test_a_far_vertex_does_not_hide_a_conflict(dtype, far):
    def lp(b):
        return LP(*map(dtype, ([-1, -1], [[1, -1], [-1, 1]], -INF, b, 0, far)))

    old = solve(lp(1), vertex=True)
    old = dataclasses.replace(old, x=dtype([far, far]), reduced_costs=dtype([-1, -1]))
    assert solve(lp(-1), vertex=True, warm_start=old).status == Status.INFEASIBLE


def test_a_start_that_fails_with_no_iteration_left_gives_a_point_within_the_bounds():
    def lp(c):
        return LP(np.float32(c), np.float32([[1, 1]]), np.float32(3), np.float32(3), np.float32(1))

    old = solve(lp([1, 2]), vertex=True)
    found = solve(lp([2, 1]), vertex=True, warm_start=old, max_iter=1)
    assert found.status == Status.ITERATION_LIMIT and (found.x >= 1).all()


def test_gradients_along_a_scan_with_a_traced_matrix_in_small_units():
    A, totals = np.float32([[1e-3, 1e-3]]), np.float32([1, 2, 3])
    start = solve(LP(np.float32([1, 2]), A, totals[0], totals[0]), vertex=True)

    def bought(totals, A):
        def step(previous, total):
            found = solve(LP(np.float32([1, 2]), A, total, total), vertex=True, warm_start=previous)
            return jax.lax.stop_gradient(found), (found.x[0], found.iterations)

        x, iterations = jax.lax.scan(step, start, totals)[1]
        return x.sum(), iterations

    gradient, iterations = jax.jit(jax.grad(bought, has_aux=True))(totals, A)
    np.testing.assert_array_equal(iterations, 1)
    np.testing.assert_allclose(gradient, 1e3, rtol=1e-4)
