"""The root search behind `rho`: where on (0, 1] a kernel has a given slope."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxipm.kernels.base import Kernel

# The secant method needs about half this many steps. A kernel that defeats it gets bisection.
_SECANT_STEPS = 20

# Halvings that shrink the first bracket, of width 708 in float64, to rounding.
_BISECTIONS = 62

# The noise in a residual, in units of eps: an exp, two logs and the kernel's own arithmetic.
_ROUNDINGS = 4


class Search(NamedTuple):
    """A search in x = -log t. The root lies in [low, high], and `x` is the next point to try."""

    steps: jax.Array
    done: jax.Array
    x: jax.Array
    low: jax.Array
    high: jax.Array
    last_x: jax.Array
    last_residual: jax.Array


@jax.custom_jvp
def invert_slope(kernel: Kernel, descent: jax.Array) -> jax.Array:
    """The t in (0, 1] with -psi'(t) = descent, which has the shape of the result."""
    t = jnp.exp(-search(kernel, descent).x)
    return jnp.where(descent >= 0, jnp.where(descent == jnp.inf, 0, t), jnp.nan)


@invert_slope.defjvp
def _implicit_derivative(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (kernel, descent), (d_kernel, d_descent) = primals, tangents
    t = invert_slope(kernel, descent)
    _, d_slope = jax.jvp(lambda kernel: kernel.dpsi(t), (kernel,), (d_kernel,))
    return t, -(d_descent + d_slope) / kernel.d2psi(t)


def search(kernel: Kernel, descent: jax.Array) -> Search:
    """Solve -psi'(e^-x) = descent by secants, bisecting whenever one leaves the bracket.

    Newton's method would need psi'', which overflows long before psi' does.
    """
    info = jnp.finfo(descent.dtype)
    noise = _ROUNDINGS * float(info.eps)
    target = _flatten(descent)

    def unfinished(state: Search) -> jax.Array:
        return ~state.done.all() & (state.steps < _SECANT_STEPS + _BISECTIONS)

    def step(state: Search) -> Search:
        x = state.x
        residual = _flatten(-kernel.dpsi(jnp.exp(-x))) - target
        # NaN counts as too steep: it is how a user's barrier overflows.
        low = jnp.where(residual < 0, x, state.low)
        high = jnp.where(residual < 0, state.high, x)
        change = residual - state.last_residual
        secant = x - residual * (x - state.last_x) / change
        trusted = (low <= secant) & (secant <= high) & jnp.isfinite(change)
        new_x = jnp.where(trusted & (state.steps < _SECANT_STEPS), secant, (low + high) / 2)
        solved = state.done | (jnp.abs(residual) <= noise * target)
        stalled = jnp.abs(new_x - x) <= noise * jnp.maximum(x, 1 / _ROUNDINGS)
        new_x = jnp.where(solved, x, new_x)
        return Search(state.steps + 1, solved | stalled, new_x, low, high, x, residual)

    # Follow the tangent at t = 1 as if psi''(1) = 2, but far enough for a secant to see a slope.
    first = jnp.maximum(target / 2, math.sqrt(info.eps))
    zero = jnp.zeros_like(target)
    start = Search(
        steps=jnp.zeros((), jnp.int32),
        done=~((target > 0) & (target < jnp.inf)),
        x=jnp.where(target > 0, first, 0),
        low=zero,
        high=zero - math.log(info.tiny),
        last_x=zero,
        last_residual=-target,
    )
    return lax.while_loop(unfinished, step, start)


def _flatten(descent: jax.Array) -> jax.Array:
    """Two logarithms, which make even an exponential barrier nearly linear in x."""
    return jnp.log1p(jnp.log1p(descent))
