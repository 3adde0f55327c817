"""The parameters of the built-in kernels, and what the paper's kernel compiles to."""

import collections
import re

import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxipm.kernels import AminiPeyghami, Logarithmic, PowerBarrier, SelfRegular
from jaxipm.kernels.special import exponential_integral

PARAMETERS = [
    (AminiPeyghami, "q"),
    (PowerBarrier, "q"),
    (lambda q: SelfRegular(1, q), "q"),
    (lambda p: SelfRegular(p, 1), "p"),
]


def closed_forms(t, q):
    """Equation (14)."""
    e = np.exp(t**-q - 1)
    third = -((q**2 * e + q * e) / t ** (q + 2) + q**2 * e / t ** (2 * q + 2))
    return t - e, 1 + q * e / t ** (q + 1), third


def forward(function):
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def costly_operations(hlo):
    pattern = r" (divide|exponential|exponential-minus-one|log|power|while|conditional)\("
    return collections.Counter(re.findall(pattern, hlo))


@pytest.mark.parametrize(("make", "name"), PARAMETERS)
def test_bad_parameters_are_named(make, name):
    for value in [0.999, -1, np.nan, np.inf, [1, 0.5]]:
        with pytest.raises(ValueError, match=f"1 <= {name} < inf"):
            make(value)
    for value in ["2", None, 2j, True, [1, [2]]]:
        with pytest.raises(TypeError, match=f"1 <= {name} < inf"):
            make(value)


@pytest.mark.parametrize(("make", "name"), PARAMETERS)
def test_traced_parameters_are_judged_at_run_time(make, name):
    valid = jax.jit(lambda value: make(value)._valid())(np.array([1, 7, 0.5, np.nan, np.inf]))
    assert valid.tolist() == [True, True, False, False, False]


def test_a_kernel_without_parameters_is_valid():
    assert Logarithmic()._valid()


def test_shapes_that_do_not_broadcast_are_named():
    with pytest.raises(ValueError, match="p and q must broadcast"):
        SelfRegular([1, 2], [1, 2, 3])
    with pytest.raises(ValueError, match="t and q must broadcast"):
        AminiPeyghami([1, 2]).dpsi([1, 2, 3])


def test_a_kernel_keeps_its_own_copy_of_an_array():
    q = np.array([1.0, 2.0])
    kernel = AminiPeyghami(q)
    q[0] = -1
    assert kernel.q.tolist() == [1, 2]


def test_changing_q_never_recompiles():
    chex.clear_trace_counter()
    slope = jax.jit(chex.assert_max_traces(lambda kernel: kernel.dpsi(0.5), n=1))
    for q in [1, 2.5, np.float32(3), np.int64(2), jnp.asarray(1.5)]:
        np.testing.assert_allclose(slope(AminiPeyghami(q)), closed_forms(0.5, float(q))[0], 1e-14)


def test_q_sweeps_by_vmap_or_by_broadcasting():
    t, q = np.array([[0.5], [2.0]]), np.array([1, 2, 3])
    mapped = jax.jit(jax.vmap(lambda q: AminiPeyghami(q).dpsi(t[:, 0]), out_axes=1))(q)
    np.testing.assert_allclose(mapped, closed_forms(t, q * 1.0)[0], rtol=1e-14)
    np.testing.assert_allclose(AminiPeyghami(q).dpsi(t), mapped, rtol=1e-14)


def test_the_hot_loop_is_one_division_and_one_exp():
    hlo = jax.jit(lambda t: AminiPeyghami().dpsi(t)).lower(np.ones((8, 4))).compile().as_text()
    assert costly_operations(hlo) == {"divide": 1, "exponential": 1}


def test_a_run_time_q_adds_only_a_branch():
    traced = jax.jit(AminiPeyghami.dpsi).trace(AminiPeyghami(np.ones(4)), np.ones((8, 4)))
    assert "scan" not in str(traced.jaxpr)
    operations = costly_operations(traced.lower().compile().as_text())
    assert operations == {"conditional": 1, "divide": 1, "log": 1, "exponential": 2}


def test_the_branch_for_q_1_matches_the_closed_forms():
    def derivatives(kernel, t):
        by_grad = jax.vmap(jax.grad(kernel.psi))(t)
        return by_grad, kernel.dpsi(t), kernel.d2psi(t), kernel.d3psi(t)

    t = np.geomspace(1 / 200, 1e4, 50)
    got = np.array(jax.jit(derivatives)(AminiPeyghami(), np.r_[0, t, np.inf]))
    np.testing.assert_array_equal(got[0], got[1])
    np.testing.assert_allclose(got[1:, 1:-1], closed_forms(t, 1), rtol=1e-13)
    np.testing.assert_array_equal(got[1:, [0, -1]], [[-np.inf, np.inf], [np.inf, 1], [-np.inf, 0]])


def test_the_series_itself_has_the_closed_forms_as_derivatives():
    q = np.array([[1, 1.5, 2, 10]])
    t = np.geomspace(0.05, 200, 30)[:, None] ** (-1 / q)

    def psi(t):
        return (t * t - 1) / 2 - exponential_integral.fun(t, q)

    def two_derivatives(t):
        return jax.jvp(forward(psi), (t,), (jnp.ones_like(t),))

    (first, second), (_, third) = jax.jit(
        lambda t: jax.jvp(two_derivatives, (t,), (jnp.ones_like(t),))
    )(t)
    np.testing.assert_allclose([first, second, third], closed_forms(t, q), rtol=1e-10)


def test_derivatives_with_respect_to_q():
    t = np.array([0.02, 0.5, 3.0])

    @jax.jit
    def by_q(q):
        def values(q):
            return AminiPeyghami(q).psi(t), AminiPeyghami(q).dpsi(t), PowerBarrier(q).psi(t)

        return forward(values)(q)

    def integrate(function):
        return [float(mpmath.quad(function, list(np.geomspace(1, end, 10)))) for end in t]

    for q in [1.0, 1.25]:
        expected = [
            integrate(lambda x, q=q: mpmath.exp(x**-q - 1) * x**-q * mpmath.log(x)),
            np.exp(t**-q - 1) * t**-q * np.log(t),
            integrate(lambda x, q=q: x**-q * mpmath.log(x)),
        ]
        np.testing.assert_allclose(by_q(q), expected, rtol=1e-10)
