"""Kernels from a user's function."""

import dataclasses
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipm import LP, PathFollowing, PredictorCorrector, Status, solve
from jaxipm.kernels import AminiPeyghami, Custom, PowerBarrier
from jaxipm.kernels.custom import as_kernel


def reciprocal(t):
    return (t - 1 / t) ** 2 / 2


def test_the_same_function_compiles_once():
    chex.clear_trace_counter()
    slope = jax.jit(chex.assert_max_traces(lambda kernel, t: kernel.dpsi(t), n=1))
    assert slope(Custom(reciprocal), 2.0) == slope(Custom(reciprocal), 2.0) == 1.875
    with pytest.raises(AssertionError, match="traced"):
        slope(Custom(lambda t: (t - 1) ** 2), 2.0)


def test_an_unhashable_scalar_function_with_float64_constants():
    @dataclasses.dataclass
    class Mixture:
        weights: np.ndarray

        def __call__(self, t):
            return self.weights @ jnp.array([(t - 1) ** 2, reciprocal(t)])

    for weight in [1.0, 2.0]:
        values = Custom(Mixture(np.array([weight, 2.0]))).psi(np.float32([[1, 2]]))
        np.testing.assert_array_equal(values, np.float32([[0, weight + 2.25]]), strict=True)


@pytest.mark.parametrize("psi", [lambda t: t * t - 1, lambda t: 1 + (t - 1) ** 2, lambda t: t / 0])
def test_the_minimum_must_be_zero_at_one_even_under_jit(psi):
    with pytest.raises(ValueError, match=r"psi\(1\) = 0 and psi'\(1\) = 0, but has"):
        jax.jit(lambda t: Custom(psi).psi(t)).trace(2.0)


@pytest.mark.parametrize(
    "psi", [3, math.log, np.log, lambda t: t if t > 1 else -t, lambda t: jnp.stack([t, t]), print]
)
def test_what_jax_cannot_use_is_a_type_error(psi):
    with pytest.raises(TypeError, match="psi must"):
        Custom(psi)


def test_a_function_may_close_over_a_tracer():
    def slope_and_validity(centre):
        kernel = Custom(lambda t: (t - centre) ** 2)
        return kernel.dpsi(3.0), kernel._valid()

    slope, valid = jax.jit(jax.vmap(slope_and_validity))(np.array([1.0, 2.0]))
    assert slope.tolist() == [4, 2] and valid.tolist() == [True, False]


def test_closed_over_arrays_keep_their_shapes_and_dtypes():
    def slope(weights, row):
        constant = np.array([1.0, 2.0])
        kernel = Custom(lambda t: weights[row] @ (constant * reciprocal(t)))
        assert len(jax.tree.leaves(kernel)) == weights.size + 1
        return kernel.dpsi(np.float32([1, 2]))

    weights = np.arange(6.0).reshape(3, 2)
    with jax.checking_leaks():
        found = jax.jit(slope)(weights, 1)
    np.testing.assert_array_equal(found, np.float32([0, 8 * 1.875]), strict=True)


@pytest.mark.parametrize("method", [PredictorCorrector(), PathFollowing()])
def test_a_sweep_over_a_closed_over_value_solves(method):
    lp = LP(c=[-1, -2, 1], A=[[1, 1, 0], [1, 3, -1]], row_lower=-np.inf, row_upper=[4, 6])

    def closed_over(q, centre):
        def psi(t):
            return (t**2 - centre) / 2 + (t ** (1 - q) - 1) / (q - 1)

        return solve(lp, method=method, kernel=psi, history=True)

    degrees = np.array([1.5, 4.0, 2.0])
    found = jax.jit(jax.vmap(closed_over))(degrees, np.array([1.0, 1.0, 2.0]))
    assert found.status.tolist() == [Status.OPTIMAL] * 2 + [Status.INVALID_INPUT]
    for k, q in enumerate(degrees[:2]):
        built_in = solve(lp, method=method, kernel=PowerBarrier(q), history=True)
        np.testing.assert_allclose(found.objective[k], -5, rtol=1e-7)
        np.testing.assert_allclose(
            found.history.proximity[k, :3], built_in.history.proximity[:3], rtol=1e-3
        )


def test_one_solve_under_jit_and_grad_with_a_closed_over_value():
    def objective(c, weight):
        lp = LP(c, [[1, 1]], 1, 1)
        return solve(lp, kernel=lambda t: weight * reciprocal(t)).objective

    by_cost, by_weight = jax.jit(jax.grad(objective, (0, 1)))(np.float32([1, 2]), 0.5)
    np.testing.assert_allclose(by_cost, [1, 0], atol=1e-3)
    assert by_weight == 0


def test_as_kernel():
    kernel = AminiPeyghami()
    assert as_kernel(kernel) is kernel
    assert as_kernel(reciprocal) == Custom(reciprocal)
    for wrong in ["log", None, 2, AminiPeyghami]:
        with pytest.raises(TypeError, match="kernel must"):
            as_kernel(wrong)
