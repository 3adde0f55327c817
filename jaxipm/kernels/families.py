"""The built-in kernel functions."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm.kernels.base import Kernel
from jaxipm.kernels.special import (
    exponential_integral,
    growth_integral,
    power_integral,
    unsummed_exponential_integral,
)


@dataclasses.dataclass(frozen=True)
class AminiPeyghami(Kernel):
    """The paper's kernel (11), whose barrier grows exponentially.

        psi(t) = (t^2 - 1) / 2 - integral from 1 to t of exp(x^-q - 1) dx

    It gives large-update methods the bound O(q sqrt(n) (log n)^(1 + 1/q) log(n / eps)) of (34).
    Once t^-q passes about 710 in float64, or 90 in float32, psi and its derivatives are infinite.

    Args:
        q: the barrier degree, a real number with q >= 1.

    References:
        Amini and Peyghami, "An interior point method for linear programming based on a class of
        kernel functions", 2005.

    >>> kernel = AminiPeyghami(q=2)
    >>> print(f"{kernel.psi(0.5):.4f} {kernel.dpsi(0.5):.4f} {kernel.d2psi(1):.4f}")
    1.6112 -19.5855 3.0000
    """

    q: Any = 1.0

    def _psi(self, t: jax.Array) -> jax.Array:
        return _quadratic(t) - exponential_integral(t, self.q)

    def _psi_for_grad(self, t: jax.Array) -> jax.Array:
        return _quadratic(t) - unsummed_exponential_integral(t, self.q)


@dataclasses.dataclass(frozen=True)
class Logarithmic(Kernel):
    """The classical kernel, for which (10) is Newton's method on the central path, system (6).

        psi(t) = (t^2 - 1) / 2 - log t

    >>> Logarithmic().dpsi([0.5, 1, 2]).tolist()
    [-1.5, 0.0, 1.5]
    """

    def _psi(self, t: jax.Array) -> jax.Array:
        return _quadratic(t) - jnp.log(jnp.where(t == jnp.inf, 1, t))  # Not inf - inf.


@dataclasses.dataclass(frozen=True)
class PowerBarrier(Kernel):
    """The kernel whose barrier is a power of t.

        psi(t) = (t^2 - 1) / 2 + (t^(1-q) - 1) / (q - 1)

    Args:
        q: the barrier degree, a real number with q >= 1. The limit q = 1 is `Logarithmic`.

    >>> print(f"{PowerBarrier(q=3).psi(0.5):.4f}")
    1.1250
    """

    q: Any

    def _psi(self, t: jax.Array) -> jax.Array:
        return _quadratic(t) - power_integral(t, self.q)


@dataclasses.dataclass(frozen=True)
class SelfRegular(Kernel):
    """The self-regular kernel with psi''(t) = t^(p-1) + t^(-q-1).

        psi(t) = (t^(p+1) - 1) / (p (p + 1)) + (t^(1-q) - 1) / (q (q - 1)) + (p - q) (t - 1) / (p q)

    For p > 1, psi'' is not decreasing, so the paper's analysis does not cover it.

    Args:
        p: the growth degree, a real number with p >= 1.
        q: the barrier degree, a real number with q >= 1. At q = 1 the middle term is -log t.

    References:
        Peng, Roos and Terlaky, "Self-regular functions and new search directions for linear and
        semidefinite optimization", 2002.

    >>> print(f"{SelfRegular(p=2, q=3).d2psi(2):.4f}")
    2.0625
    """

    p: Any
    q: Any

    def _psi(self, t: jax.Array) -> jax.Array:
        # At t = 0 the barrier decides alone; the growth term could only add an opposite infinity.
        growth = growth_integral(jnp.where(t == 0, 1, t), self.p)
        return growth / self.p + (t - 1 - power_integral(t, self.q)) / self.q


def _quadratic(t: jax.Array) -> jax.Array:
    """(t^2 - 1) / 2, in the order that neither cancels at t = 1 nor overflows early."""
    return 0.5 * (t - 1) * (t + 1)
