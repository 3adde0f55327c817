"""What every kernel promises. One shape per dtype keeps the number of compilations down."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxipm.kernels import AminiPeyghami, Custom, Logarithmic, PowerBarrier, SelfRegular

Q = np.array([1, 1 + 1e-12, 1.0001, 1.5, 2, 3.7, 10, 40])
P = np.array([1, 1.5, 2, 3, 1, 1 + 2**-20, 4.5, 1])
ROWS = 32


def quartic_barrier(t):
    return jax.lax.cond(t < jnp.inf, lambda: t * t / 2 + t**-4 / 4 - 0.75, lambda: t * t / 2)


def exponential_integral(t, q):
    """The integral of exp(x^-q - 1) from 1 to t, by mpmath's special functions."""

    def antiderivative(x):
        if q == 1:
            return x * mpmath.exp(1 / x) - mpmath.ei(1 / x)
        return x * mpmath.hyp1f1(-1 / q, 1 - 1 / q, x**-q)

    return (antiderivative(t) - antiderivative(mpmath.mpf(1))) / mpmath.e


def amini_peyghami(t, p, q):
    """Equations (11) and (14), as printed."""
    e = mpmath.exp(t**-q - 1)
    third = -((q**2 * e + q * e) / t ** (q + 2) + q**2 * e / t ** (2 * q + 2))
    return (t**2 - 1) / 2 - exponential_integral(t, q), t - e, 1 + q * e / t ** (q + 1), third


def power_barrier(t, p, q):
    barrier = -mpmath.log(t) if q == 1 else (t ** (1 - q) - 1) / (q - 1)
    return (t**2 - 1) / 2 + barrier, t - t**-q, 1 + q / t ** (q + 1), -q * (q + 1) / t ** (q + 2)


def self_regular(t, p, q):
    barrier = -mpmath.log(t) if q == 1 else (t ** (1 - q) - 1) / (q * (q - 1))
    return (
        (t ** (p + 1) - 1) / (p * (p + 1)) + barrier + (p - q) / (p * q) * (t - 1),
        (t**p - 1) / p - (t**-q - 1) / q,
        t ** (p - 1) + t ** (-q - 1),
        (p - 1) * t ** (p - 2) - (q + 1) * t ** (-q - 2),
    )


CASES = {
    "AminiPeyghami": (AminiPeyghami(Q), amini_peyghami),
    "Logarithmic": (Logarithmic(), lambda t, p, q: power_barrier(t, p, 1)),
    "PowerBarrier": (PowerBarrier(Q), power_barrier),
    "SelfRegular": (SelfRegular(P, Q), self_regular),
    "Custom": (Custom(quartic_barrier), lambda t, p, q: power_barrier(t, p, mpmath.mpf(5))),
}
every_kernel = pytest.mark.parametrize("name", CASES)
both_dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@jax.jit
def _table(kernel, t):
    return kernel.psi(t), kernel.dpsi(t), kernel.d2psi(t), kernel.d3psi(t)


def table(name, t, dtype=np.float64):
    """psi and its three derivatives, with one column for each pair of parameters."""
    t = np.broadcast_to(t, (ROWS, len(Q))).astype(dtype)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        values = _table(CASES[name][0], t)
    chex.assert_shape(values, t.shape)
    assert all(value.dtype == dtype for value in values)
    return np.array(values, float)


def exact(name, t):
    with mpmath.workdps(50):
        formula = np.frompyfunc(lambda *args: CASES[name][1](*map(mpmath.mpf, args)), 3, 4)
        return np.array(formula(t.astype(float), P, Q), float)


def test_the_reference_is_the_integral():
    for t, q in [(0.02, 1), (0.3, 2.5), (50, 1.5)]:
        integral = mpmath.quad(lambda x, q=q: mpmath.exp(x**-q - 1), list(np.geomspace(1, t, 12)))
        assert abs(exponential_integral(mpmath.mpf(t), mpmath.mpf(q)) / integral - 1) < 1e-12


@every_kernel
@pytest.mark.parametrize(
    ("dtype", "crossover", "steepest", "tolerance"),
    # Rounding log t moves exp(t^-q) by about t^-q log(t^-q) eps, which is 3e-5 in float32.
    [(np.float64, 41, 200, 1e-10), (np.float32, 20, 60, 1e-4)],
)
def test_values_match_high_precision(name, dtype, crossover, steepest, tolerance):
    powers = np.r_[np.geomspace(1.1, steepest, 16), crossover - 0.01, crossover + 0.01]
    growth = np.geomspace(1.1, 1e4, ROWS - len(powers))
    degree = np.full_like(Q, 5) if name == "Custom" else Q
    t = np.r_[powers[:, None] ** (-1 / degree), np.tile(growth[:, None], len(Q))].astype(dtype)
    floor = np.finfo(dtype).tiny / np.finfo(dtype).eps
    np.testing.assert_allclose(table(name, t, dtype), exact(name, t), rtol=tolerance, atol=floor)


@every_kernel
def test_values_next_to_the_minimum(name):
    offsets = np.geomspace(1e-15, 1e-2, ROWS // 2)[:, None]
    t = np.r_[1 - offsets, 1 + offsets]
    np.testing.assert_allclose(table(name, t), exact(name, t), rtol=1e-13, atol=1e-15)


@every_kernel
@both_dtypes
def test_the_minimum_is_exactly_zero(name, dtype):
    psi, dpsi, d2psi, _ = table(name, 1, dtype)
    assert not psi.any() and not dpsi.any() and (d2psi >= 2).all()


@every_kernel
@both_dtypes
def test_the_ends_are_infinite_with_the_right_sign(name, dtype):
    for values, sign in zip(table(name, 0, dtype), [1, -1, 1, -1], strict=True):
        np.testing.assert_array_equal(values, sign * np.inf)
    far = table(name, np.inf, dtype)
    np.testing.assert_array_equal(far[:2], np.inf)
    assert (far[2] >= 1).all() and not np.isnan(far[3]).any()


@pytest.mark.parametrize("name", [name for name in CASES if name != "Custom"])
@both_dtypes
def test_no_nan_over_the_whole_float_range(name, dtype):
    info = np.finfo(dtype)
    points = np.r_[info.tiny, np.geomspace(float(info.tiny), float(info.max) / 2, 32 * ROWS - 2)]
    for t in np.r_[points, info.max].reshape(-1, ROWS, 1):
        psi, dpsi, d2psi, d3psi = table(name, t, dtype)
        assert (psi > 0).all() and (np.sign(dpsi) == np.sign(t - 1)).all() and (d2psi > 0).all()
        assert not np.isnan(d3psi).any()


@pytest.mark.parametrize(("dtype", "edge"), [(np.float64, 710), (np.float32, 90)])
def test_the_exponential_barrier_overflows_only_when_it_must(dtype, edge):
    t = (np.linspace(edge - 25, edge + 25, ROWS)[:, None] ** (-1 / Q)).astype(dtype)[::4]
    got = table("AminiPeyghami", np.tile(t, (4, 1)), dtype)[:, : len(t)]
    with np.errstate(over="ignore"):
        expected = exact("AminiPeyghami", t).astype(dtype)
    assert np.isinf(expected[:, -1]).all() and np.isfinite(expected[:2, 0]).all()
    np.testing.assert_allclose(got, expected, rtol=10 * edge * np.finfo(dtype).eps)


@every_kernel
def test_nan_stays_nan(name):
    assert np.isnan(table(name, np.nan)[:2]).all()


@every_kernel
def test_is_a_frozen_pytree(name):
    kernel = CASES[name][0]
    leaves, structure = jax.tree.flatten(kernel)
    assert repr(jax.tree.unflatten(structure, leaves)) == repr(kernel)
    placeholders = [object() for _ in leaves]
    assert jax.tree.leaves(jax.tree.unflatten(structure, placeholders)) == placeholders
    with pytest.raises(dataclasses.FrozenInstanceError):
        kernel.q = 3


@pytest.mark.parametrize(
    ("t", "shape", "dtype"),
    [
        (2, (), np.float64),
        (2.0, (), np.float64),
        ([[2, 2.0]], (1, 2), np.float64),
        (np.full((1, 2), 2, np.int32), (1, 2), np.float64),
        (np.float32(2), (), np.float32),
        (np.float16(2), (), np.float16),
        ([], (0,), np.float64),
    ],
)
def test_spellings_of_t(t, shape, dtype):
    np.testing.assert_array_equal(Logarithmic().dpsi(t), np.full(shape, 1.5, dtype), strict=True)


@pytest.mark.parametrize("t", [None, "1", 1j])
def test_t_must_be_real(t):
    with pytest.raises(TypeError, match="t must"):
        Logarithmic().psi(t)
