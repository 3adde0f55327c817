"""Proximity measures, rho, step sizes and counts of iterations, against independent values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxipm import kernels
from jaxipm.kernels import AminiPeyghami, Custom, Logarithmic, PowerBarrier
from jaxipm.kernels.inverse import search

Q = np.array([1, 1.5, 3, 10])
SETTINGS = {"n": 30.0, "theta": 0.5, "tau": 30.0, "eps": 1e-8}


def logarithmic_rho(delta):
    return 1 / (delta + np.hypot(delta, 1))


def test_the_measures_reduce_over_axis_0():
    v = np.random.default_rng(0).uniform(0.2, 3, (5, 3))
    expected = ((v**2 - 1) / 2 - np.log(v)).sum(axis=0)
    np.testing.assert_allclose(kernels.proximity(Logarithmic(), v), expected, rtol=1e-14)
    expected = np.linalg.norm(v - 1 / v, axis=0) / 2
    np.testing.assert_allclose(kernels.gradient_norm(Logarithmic(), v), expected, rtol=1e-14)
    with pytest.raises(ValueError, match="v must"):
        kernels.proximity(Logarithmic(), 1.0)


def test_gradient_norm_survives_squares_that_overflow():
    v = np.ones((5, 3))
    v[:4, 1], v[0, 2] = 1e308, 0
    np.testing.assert_allclose(kernels.gradient_norm(Logarithmic(), v), [0, 1e308, np.inf], 1e-15)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rho_brackets_the_root_in_few_steps(dtype):
    info = np.finfo(dtype)
    delta = np.r_[np.geomspace(1e-30, 1e6, 2000), np.geomspace(1e6, float(info.max) / 1e9, 500)]
    descent = np.tile(2 * delta[:, None], len(Q)).astype(dtype)

    @jax.jit
    def run(kernel, descent):
        found = search(kernel, descent)
        # The search resolves -log t, and through two logarithms, to a few roundings.
        width = 64 * info.eps * (1 + found.x)
        return found.steps, -kernel.dpsi(jnp.exp(-jnp.stack([found.x - width, found.x + width])))

    steps, (below, above) = jax.device_get(run(AminiPeyghami(Q), descent))
    assert below.dtype == dtype and steps <= 15
    assert (below <= descent).all() and (descent <= above).all()


def test_rho_and_the_steps_match_closed_forms():
    delta = np.r_[0, np.geomspace(1e-20, 1e100, 500)]
    near, far = logarithmic_rho(delta), logarithmic_rho(2 * delta)
    # (near - far) / (2 delta), rearranged so that nothing cancels.
    largest = near * far * (1 + 3 * delta / (np.hypot(2 * delta, 1) + np.hypot(delta, 1))) / 2
    got = jax.jit(jax.vmap(lambda delta: kernels.largest_step(Logarithmic(), delta)))(delta)
    np.testing.assert_allclose(got, largest, rtol=1e-10)
    np.testing.assert_allclose(kernels.rho(Logarithmic(), delta), near, rtol=1e-12)
    step = kernels.default_step(Logarithmic(), delta)
    np.testing.assert_allclose(step, 1 / (1 + far**-2), rtol=2e-12)


def test_rho_at_the_ends_and_without_a_root():
    finite_barrier = Custom(lambda t: (t - 1) ** 2)
    got = kernels.rho(finite_barrier, [0, 0.25, 0.999, 5, np.inf, -1, np.nan])
    np.testing.assert_allclose(got, [1, 0.75, 0.001, 0, 0, np.nan, np.nan], 1e-11, atol=1e-307)


def test_rho_has_the_derivatives_of_an_inverse():
    def rho(q, delta):
        return kernels.rho(PowerBarrier(q), delta)

    t, (by_q, by_delta) = jax.jit(jax.value_and_grad(rho, (0, 1)))(1.0, 0.75)
    curvature = 1 + 1 / 0.5**2
    expected = [0.5, -np.log(0.5) / 0.5 / curvature, -2 / curvature]
    np.testing.assert_allclose([t, by_q, by_delta], expected, rtol=1e-14)


def test_iteration_order_is_34():
    order = jax.jit(kernels.iteration_order)(AminiPeyghami(Q), n=100, eps=1e-6)
    np.testing.assert_allclose(order, Q * 10 * np.log(100) ** (1 + 1 / Q) * np.log(1e8), 1e-14)
    with pytest.raises(TypeError, match="kernel must be an AminiPeyghami"):
        kernels.iteration_order(Logarithmic(), n=100, eps=1e-6)


def slowest_run(q, n, theta, tau, eps):
    """Count the iterations if every step gains only what (27) promises."""

    def gain(level):
        delta = np.sqrt(level / 2)
        t = scipy.optimize.brentq(lambda t: np.exp(t**-q - 1) - t - 4 * delta, 30 ** (-1 / q), 1)
        return delta**2 / (1 + q * np.exp(t**-q - 1) / t ** (q + 1))

    level = tau + theta / (2 * (1 - theta)) * (2 * tau + 2 * np.sqrt(2 * n * tau) + n)
    inner, outer, mu = 0, 0, 1.0
    while level >= tau:
        inner, level = inner + 1, level - gain(level)
    while n * mu >= eps:
        outer, mu = outer + 1, (1 - theta) * mu
    return inner * outer


@pytest.mark.parametrize(
    "changes", [{}, {"tau": 1, "theta": 0.1}, {"n": 4, "tau": 0.1, "eps": 2**-27}, {"eps": 31}]
)
def test_iteration_bound_is_just_above_the_slowest_run(changes):
    for q in Q:
        bound = float(kernels.iteration_bound(AminiPeyghami(q), **SETTINGS | changes))
        slowest = slowest_run(q, **SETTINGS | changes)
        assert slowest <= bound <= 1.05 * slowest


@jax.jit
def traced_bound(weight, settings):
    kernel = Custom(lambda t: weight * ((t * t - 1) / 2 - jnp.log(t)))
    return kernels.iteration_bound(kernel, **settings)


def test_iteration_bound_is_infinite_if_a_premise_fails():
    flat, logarithmic, steep = (float(traced_bound(w, SETTINGS)) for w in [0.25, 1.0, 4.0])
    assert flat == steep == np.inf and 0 < logarithmic < np.inf


@pytest.mark.parametrize(
    ("name", "value"), [("n", 0.5), ("theta", 0), ("theta", 1), ("tau", -1), ("eps", np.nan)]
)
def test_iteration_bound_refuses_settings_out_of_range(name, value):
    with pytest.raises(ValueError, match=f"{name} must satisfy"):
        kernels.iteration_bound(Logarithmic(), **SETTINGS | {name: value})
    assert np.isnan(traced_bound(1.0, SETTINGS | {name: float(value)}))


def test_iteration_bound_is_nan_for_an_unchecked_q_out_of_range():
    kernel = jax.tree.map(lambda q: q / 2, AminiPeyghami())
    assert np.isnan(kernels.iteration_bound(kernel, **SETTINGS))
