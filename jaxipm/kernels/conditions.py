"""Numerical tests of what the paper's analysis assumes about a kernel."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxipm.kernels.base import Kernel, broadcast_to_parameters
from jaxipm.kernels.custom import as_kernel
from jaxipm.problem.arrays import is_traced

# t runs from 1e-6 to 1e6, so products x s are up to twelve orders of magnitude away from mu.
_LOG_RANGE = math.log(1e6)

# A steep barrier does everything next to t = 1. With these, neighbours differ by 0.02% there
# and by 4% at the ends.
_POINTS = 4097
_CROWDING = 6

_CONDITIONS = {
    "decreasing": "psi'' is decreasing",
    "exponentially_convex": "psi is exponentially convex, psi' + t psi'' >= 0",
    "superconvex": "psi is superconvex, psi'' >= 1",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Verdict:
    """What `check` found. It is true if all three conditions hold.

    Attributes:
        failures: for each condition that fails, the t at which it fails by most. The keys are
            "decreasing", "exponentially_convex" and "superconvex".
    """

    failures: dict[str, float]

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        outcomes = {name: f"fails at t = {t:.4g}" for name, t in self.failures.items()}
        return "\n".join(
            f"{number}. {claim}: {outcomes.get(name, 'holds')}"
            for number, (name, claim) in enumerate(_CONDITIONS.items(), start=1)
        )


def check(kernel: Kernel | Callable[[jax.Array], Any]) -> Verdict:
    """Test a kernel against the three conditions in the paper's section 6.

    The test samples 1e-6 <= t <= 1e6, so a pass is evidence rather than proof. It skips values of
    t at which the derivatives overflow; any other NaN is a failure. A kernel with an array of
    parameters passes if it does for each of them.

    >>> from jaxipm.kernels import AminiPeyghami, SelfRegular
    >>> bool(check(AminiPeyghami(q=2)))
    True
    >>> check(SelfRegular(p=2, q=1))
    1. psi'' is decreasing: fails at t = 1e+06
    2. psi is exponentially convex, psi' + t psi'' >= 0: holds
    3. psi is superconvex, psi'' >= 1: holds
    """
    found = violations(as_kernel(kernel))
    if is_traced(jax.tree.leaves(found)):
        raise TypeError("check needs a concrete kernel: call it outside jit, vmap and grad")
    failures = {}
    for name in _CONDITIONS:
        worst = np.asarray(found[name]).reshape(_POINTS, -1).max(axis=1)
        if worst.any():
            failures[name] = float(_grid()[worst.argmax()])
    return Verdict(failures)


def violations(kernel: Kernel) -> dict[str, jax.Array]:
    """By how much, relatively, each premise fails at each t (axis 0); zero where it holds.

    Besides the three conditions there are two that the count of iterations needs: psi'(t) <= t,
    and that the gain (27), which is psi'(t)^2 / (16 psi''(t)) at t = rho(2 delta), falls with t.
    """
    shape = broadcast_to_parameters(kernel, jnp.asarray(1.0)).shape
    t = jnp.asarray(_grid().reshape(-1, *[1] * len(shape)))
    return _compare(t, kernel.dpsi(t), kernel.d2psi(t))


@jax.jit
def _compare(t: jax.Array, slope: jax.Array, curvature: jax.Array) -> dict[str, jax.Array]:
    infinite = jnp.isinf(slope) | jnp.isinf(t * curvature)
    overflowed = infinite | (t < jnp.where(infinite & (t < 1), t, 0).max(axis=0, keepdims=True))

    def excess(small: jax.Array, large: jax.Array) -> jax.Array:
        """How far small <= large is from true. Half the digits are allowed for rounding."""
        gap = jnp.where(small <= large, 0, (small - large) / (jnp.abs(small) + jnp.abs(large)))
        holds = overflowed | (gap <= math.sqrt(jnp.finfo(t.dtype).eps))
        return jnp.where(holds, 0, jnp.nan_to_num(gap, nan=1))

    def rise(values: jax.Array) -> jax.Array:
        return excess(values, _running_minimum(jnp.where(overflowed, jnp.inf, values)))

    return {
        "decreasing": rise(curvature),
        "exponentially_convex": excess(-slope, t * curvature),
        "superconvex": excess(jnp.ones_like(t), curvature),
        "at_most_quadratic": excess(slope, t),
        "gain_grows": rise(jnp.where(t < 1, slope * (slope / curvature), 0)),
    }


def _running_minimum(values: jax.Array) -> jax.Array:
    """`lax.cummin` along axis 0, as a loop because that compiles much faster."""
    return lax.scan(lambda least, value: (jnp.minimum(least, value),) * 2, values[0], values)[1]


@functools.cache
def _grid() -> np.ndarray:
    stretch = np.sinh(np.linspace(-_CROWDING, _CROWDING, _POINTS))
    return np.exp(_LOG_RANGE * stretch / stretch[-1])
