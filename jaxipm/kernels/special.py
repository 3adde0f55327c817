"""The powers and integrals that kernels are made of, each with its rule of differentiation.

A rule makes the derivative of an integral its integrand, which is cheap, and keeps infinities
from meeting as inf / inf or 0 * inf. All functions take t >= 0 and one parameter of t's rank.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

Binary = Callable[[jax.Array, jax.Array], jax.Array]

# Below this, five terms of Taylor's series give expm1(z) / z to rounding. Above it, the
# derivative of the quotient itself loses at most three digits.
_TAYLOR_RADIUS = 1e-3

# The asymptotic series is wrong by about u^2 e^-u at best, which is the same size as the effect
# u eps of rounding u once u exceeds log(1 / eps) by about log(u) < 4.
_CROSSOVER_MARGIN = 4

# Past k = e u the terms u^k / k! are below 1, which is e^-u < eps times their sum.
_TERMS_PER_UNIT = math.e

# e^u overflows long before this, whatever multiplies it; stopping here avoids inf - inf.
_LARGEST_POWER = 1e4

# Horner steps fused into one pass over memory. More would compile slower and run no faster.
_UNROLL = 2


def _partials(by_t: Binary, by_parameter: Binary | None = None) -> Callable[[Binary], Any]:
    """Give f(t, a) its partial derivatives. That in a defaults to differentiating f's code."""

    def decorate(value: Binary) -> jax.custom_jvp:
        function = jax.custom_jvp(value)

        def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            (t, a), (dt, da) = primals, tangents
            terms = [] if isinstance(dt, SymbolicZero) else [by_t(t, a) * dt]
            if not isinstance(da, SymbolicZero):
                terms.append((by_parameter or from_code)(t, a) * da)
            return function(t, a), sum(terms[1:], start=terms[0])

        def from_code(t: jax.Array, a: jax.Array) -> jax.Array:
            return jax.jvp(lambda a: value(t, a), (a,), (jnp.ones_like(a),))[1]

        function.defjvp(rule, symbolic_zeros=True)
        return function

    return decorate


def _power_slope(t: jax.Array, a: jax.Array) -> jax.Array:
    return a * power(t, a - 1)


@_partials(_power_slope)
def power(t: jax.Array, a: jax.Array) -> jax.Array:
    """t^a. On a CPU, `exp` and `log` together are cheaper than `pow`."""
    return jnp.exp(a * jnp.log(jnp.where((a == 0) & (t == jnp.inf), 1, t)))  # Not 0 * inf.


@_partials(lambda t, q: _power_slope(t, -q), lambda t, q: -jnp.log(t) * power(t, -q))
def inverse_power(t: jax.Array, q: jax.Array) -> jax.Array:
    """t^-q for q > 0, at the price of one division when every q is 1."""
    return lax.cond(
        jnp.all(q == 1), lambda t, q: 1 / jnp.abs(t), lambda t, q: jnp.exp(-q * jnp.log(t)), t, q
    )


@_partials(lambda t, p: power(t, p) - 1)
def growth_integral(t: jax.Array, p: jax.Array) -> jax.Array:
    """The integral of x^p - 1 from 1 to t, for p >= 1."""
    t = _finite(t)
    return jnp.expm1(p * jnp.log(t)) * (t / (p + 1)) - (t - 1) * (p / (p + 1))


@_partials(inverse_power)
def power_integral(t: jax.Array, q: jax.Array) -> jax.Array:
    """The integral of x^-q from 1 to t: (t^(1-q) - 1) / (1 - q), or log t at q = 1.

    It stays finite at t = inf, so that a growth term can outweigh it.
    """
    return jnp.where(t == 0, -jnp.inf, _power_integral(jnp.log(_finite(t)), q))


def _integrand(t: jax.Array, q: jax.Array) -> jax.Array:
    return jnp.exp(inverse_power(t, q) - 1)


@_partials(_integrand)
def unsummed_exponential_integral(t: jax.Array, q: jax.Array) -> jax.Array:
    """`exponential_integral` for a caller that will differentiate in t and drop the value."""
    return jnp.zeros_like(t)


@_partials(_integrand)
def exponential_integral(t: jax.Array, q: jax.Array) -> jax.Array:
    """The integral of exp(x^-q - 1) from 1 to t, for q >= 1. It stays finite at t = inf."""
    crossover = math.ceil(-math.log(jnp.finfo(t.dtype).eps)) + _CROSSOVER_MARGIN
    t = _finite(t)
    log_t = jnp.log(t)
    edge = -math.log(crossover) / q
    steep = log_t < edge
    # Each series sees only arguments that it can take, or its NaN would leak into derivatives.
    near = _convergent_series(t, jnp.where(steep, edge, log_t), q, crossover)
    far = _asymptotic_series(jnp.where(steep, log_t, edge), q, crossover)
    return jnp.where(steep, far, near)


def _convergent_series(t: jax.Array, log_t: jax.Array, q: jax.Array, limit: int) -> jax.Array:
    """The exponential integral for u = t^-q <= limit, by expanding the exponential.

    Term k integrates to c_k (t u^k - 1) with c_k = 1 / (k! (1 - k q)). Those with k >= 2 add up to
    t P(u) - P(1) for a polynomial P. That is (t - 1) P(1) + t (u - 1) Q(u) without cancellation at
    t = 1, where the coefficient of u^(k-1) in Q is the tail c_k + c_(k+1) + ...
    """
    u_minus_1 = jnp.expm1(-q * log_t)
    u = u_minus_1 + 1

    def horner(sums: tuple[jax.Array, jax.Array], k: jax.Array) -> tuple[Any, None]:
        # Dividing by k at every step builds the factorials, which float32 could not hold.
        tail, total = sums
        tail = tail + 1 / (1 - k * q)
        return (tail / k, (tail + u * total) * (1 / k)), None

    ks = jnp.arange(math.ceil(_TERMS_PER_UNIT * limit), 1, -1, dtype=t.dtype)
    (tail, total), _ = lax.scan(horner, (jnp.zeros_like(q), jnp.zeros_like(u)), ks, unroll=_UNROLL)
    higher = (t - 1) * tail + t * (u_minus_1 * (tail + u * total))
    return (t - 1) / math.e + (_power_integral(log_t, q) + higher) / math.e


def _asymptotic_series(log_t: jax.Array, q: jax.Array, limit: int) -> jax.Array:
    """The exponential integral for u = t^-q >= limit, by repeated integration by parts.

    It is -t e^(u-1) / (q u) times 1 + a / u + a (a + 1) / u^2 + ... with a = 1 + 1 / q. The terms
    shrink for about u steps.
    """
    log_t = jnp.maximum(log_t, -math.log(_LARGEST_POWER) / q)
    u, inverse_u = jnp.exp(-q * log_t), jnp.exp(q * log_t)

    def horner(total: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        return 1 + (k + 1 / q) * inverse_u * total, None

    ks = jnp.arange(limit, 0, -1, dtype=u.dtype)
    total, _ = lax.scan(horner, jnp.ones_like(u), ks, unroll=_UNROLL)
    return -total * jnp.exp(u - 1 + (q + 1) * log_t - jnp.log(q))


def _power_integral(log_t: jax.Array, q: jax.Array) -> jax.Array:
    """expm1((1 - q) log t) / (1 - q), smooth through q = 1."""
    z = (1 - q) * log_t
    small = jnp.abs(z) < _TAYLOR_RADIUS
    w = jnp.where(small, z, 0)
    taylor = 1 + w / 2 * (1 + w / 3 * (1 + w / 4 * (1 + w / 5)))
    return jnp.where(small, log_t * taylor, jnp.expm1(z) / jnp.where(q == 1, 1, 1 - q))


def _finite(t: jax.Array) -> jax.Array:
    return jnp.minimum(t, jnp.finfo(t.dtype).max)
