"""The quantities of the paper's analysis: proximity, step sizes and counts of iterations.

All work under `jit` and `vmap`. An array of kernel parameters broadcasts against the last axes of
`v` and `delta`.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxipm.kernels.base import Kernel, Reals, broadcast_to_parameters, float_array
from jaxipm.kernels.conditions import violations
from jaxipm.kernels.custom import as_kernel
from jaxipm.kernels.families import AminiPeyghami
from jaxipm.kernels.inverse import invert_slope
from jaxipm.problem.arrays import is_traced, real_array

# Panels of the upper sum in `iteration_bound`. Any number gives a bound; with this one, each
# panel spans 5% even if Psi_0 is 1e5 times tau.
_PANELS = 256

# Relative allowance, in units of eps, that keeps a whole quotient of logarithms from rounding down.
_ROUNDINGS = 8

# Each setting lies strictly between 0 and this.
_UPPER_LIMITS = {"n": np.inf, "theta": 1, "tau": np.inf, "eps": np.inf}


def proximity(kernel: Kernel, v: Reals) -> jax.Array:
    """The proximity function Psi(v) = sum of psi(v_i) over axis 0, equations (9) and (12).

    >>> from jaxipm.kernels import Logarithmic
    >>> print(f"{proximity(Logarithmic(), [0.5, 1, 2]):.4f}")
    1.1250
    """
    return as_kernel(kernel).psi(_vector(v)).sum(axis=0)


def gradient_norm(kernel: Kernel, v: Reals) -> jax.Array:
    """The measure delta(v) = |psi'(v)| / 2 of (13), with the 2-norm taken over axis 0.

    >>> print(f"{gradient_norm(AminiPeyghami(), [0.5, 1, 2]):.4f}")
    1.3098
    """
    return _half_norm(as_kernel(kernel).dpsi(_vector(v)))


def rho(kernel: Kernel, delta: Reals) -> jax.Array:
    """The t in (0, 1] with -psi'(t) / 2 = delta, as in Lemma 4.5.

    Args:
        kernel: any kernel. If it is nowhere that steep, the result is the smallest normal number.
        delta: values >= 0, taken elementwise. Infinity gives 0; a negative one gives NaN.

    >>> kernel = AminiPeyghami()
    >>> print(f"{rho(kernel, -kernel.dpsi(0.5).item() / 2):.6f}")
    0.500000
    """
    return _rho(as_kernel(kernel), float_array("delta", delta))


def largest_step(kernel: Kernel, delta: Reals) -> jax.Array:
    """The step (rho(delta) - rho(2 delta)) / (2 delta) of (24), elementwise in delta >= 0.

    It is the longest along which Psi is sure to keep falling, by Lemma 4.4.

    >>> print(f"{largest_step(AminiPeyghami(), 1.0):.4f}")
    0.0584
    """
    return _largest_step(as_kernel(kernel), float_array("delta", delta))


def default_step(kernel: Kernel, delta: Reals) -> jax.Array:
    """The step 1 / psi''(rho(2 delta)) of (26), elementwise in delta >= 0.

    It lowers Psi by at least delta^2 times its length, by Lemma 5.2.

    >>> print(f"{default_step(AminiPeyghami(), 1.0):.4f}")
    0.0356
    """
    kernel = as_kernel(kernel)
    return 1 / kernel.d2psi(_rho(kernel, 2 * float_array("delta", delta)))


def iteration_order(kernel: AminiPeyghami, *, n: ArrayLike, eps: ArrayLike) -> jax.Array:
    """The expression q sqrt(n) (log n)^(1 + 1/q) log(n / eps) inside the O of (34).

    It shows how the count grows, but lacks the constant: `iteration_bound` gives a count.

    Args:
        kernel: an `AminiPeyghami` kernel, the only kind that (34) is about.
        n: the number of complementary pairs, n >= 1.
        eps: the accuracy, eps > 0.

    >>> print(f"{iteration_order(AminiPeyghami(q=2), n=100, eps=1e-8):.0f}")
    4551
    """
    if not isinstance(kernel, AminiPeyghami):
        raise TypeError(f"kernel must be an AminiPeyghami for (34) to apply, not {kernel!r}")
    (n, eps), valid = _settings(kernel, n=n, eps=eps)
    q = jnp.asarray(kernel.q, n.dtype)
    order = q * jnp.sqrt(n) * jnp.log(n) ** (1 + 1 / q) * (jnp.log(n) - jnp.log(eps))
    return jnp.where(valid, order, jnp.nan)


def iteration_bound(
    kernel: Kernel, *, n: ArrayLike, theta: ArrayLike, tau: ArrayLike, eps: ArrayLike
) -> jax.Array:
    """The most inner iterations that Algorithm 1 can take in all with the step (26).

    By (31), an update of mu leaves Psi at no more than

        Psi_0 = tau + theta (sqrt(n) + sqrt(2 tau))^2 / (2 (1 - theta)).

    By (27), a step lowers Psi by at least delta^2 / psi''(rho(2 delta)). This gain grows with
    delta, and delta >= sqrt(Psi / 2) by Lemma 3.3, so it is at least g(Psi), its value at
    delta = sqrt(Psi / 2). Since g grows too, each step crosses an interval over which 1 / g
    integrates to at least 1. All steps but the last end at or above tau, so there are at most

        1 + integral from tau to Psi_0 of dPsi / g(Psi)

    of them, and a sum over left endpoints bounds that integral from above. Finally, mu is updated
    while n mu >= eps, which is 1 + floor(log(n / eps) / -log(1 - theta)) times.

    The argument needs the three conditions of `check`, psi'(t) <= t for Lemma 4.1, and that the
    gain grows. They hold for every built-in kernel but `SelfRegular` with p > 1, and are tested on
    the grid of `check`.

    Args:
        kernel: any kernel.
        n: the number of complementary pairs, n >= 1.
        theta: the barrier update parameter, 0 < theta < 1.
        tau: the threshold on Psi, tau > 0.
        eps: the accuracy, eps > 0.

    Returns:
        A whole number as a float; inf if the kernel fails a premise, and NaN if a traced argument
        is out of range.

    >>> int(iteration_bound(AminiPeyghami(), n=30, theta=0.5, tau=30, eps=1e-8))
    33664
    """
    kernel = as_kernel(kernel)
    settings, valid = _settings(kernel, n=n, theta=theta, tau=tau, eps=eps)
    return _iteration_bound(kernel, *settings, valid, violations(kernel))


@jax.jit
def _half_norm(x: jax.Array) -> jax.Array:
    """Half the 2-norm over axis 0, scaled so that the squares cannot overflow."""
    largest = jnp.abs(x).max(axis=0, initial=0, keepdims=True)
    # XLA may multiply by the reciprocal, which must not be subnormal.
    scale = jnp.clip(jax.lax.stop_gradient(largest), 1, 1 / jnp.finfo(x.dtype).tiny)
    return scale[0] / 2 * jnp.sqrt(jnp.square(x / scale).sum(axis=0))


@jax.jit
def _rho(kernel: Kernel, delta: jax.Array) -> jax.Array:
    delta = broadcast_to_parameters(kernel, delta)
    wide = delta.astype(delta.dtype if delta.dtype.itemsize >= 4 else jnp.float32)
    return invert_slope(kernel, 2 * wide).astype(delta.dtype)


@jax.jit
def _largest_step(kernel: Kernel, delta: jax.Array) -> jax.Array:
    # The difference is wrong by eps / delta, and the midpoint rule for the integral in (24) by
    # delta^2, so they change places where those are equal.
    delta = broadcast_to_parameters(kernel, delta)
    small = delta < float(jnp.finfo(delta.dtype).eps) ** (1 / 3)
    near, far = _rho(kernel, jnp.stack([jnp.where(small, 1.5 * delta, delta), 2 * delta]))
    return jnp.where(small, 1 / kernel.d2psi(near), (near - far) / jnp.where(small, 1, 2 * delta))


@jax.jit
def _iteration_bound(
    kernel: Kernel,
    n: jax.Array,
    theta: jax.Array,
    tau: jax.Array,
    eps: jax.Array,
    valid: jax.Array,
    premises: dict[str, jax.Array],
) -> jax.Array:
    start = tau + theta * (jnp.sqrt(n) + jnp.sqrt(2 * tau)) ** 2 / (2 * (1 - theta))
    levels = jnp.geomspace(tau, start, _PANELS + 1)
    delta = jnp.sqrt(levels[:-1] / 2)
    gain = delta**2 * default_step(kernel, delta)
    inner = 1 + jnp.floor((jnp.diff(levels, axis=0) / gain).sum(axis=0))

    updates = (jnp.log(n) - jnp.log(eps)) / -jnp.log1p(-theta)
    outer = jnp.maximum(0, 1 + jnp.floor(updates * (1 + _ROUNDINGS * jnp.finfo(n.dtype).eps)))

    failed = jnp.stack(list(premises.values())).any(axis=(0, 1))
    return jnp.where(valid, jnp.where(failed, jnp.inf, inner * outer), jnp.nan)


def _vector(v: Reals) -> jax.Array:
    array = float_array("v", v)
    if not array.ndim:
        raise ValueError("v must have at least one axis, but is a scalar")
    return array


def _settings(kernel: Kernel, **settings: Any) -> tuple[list[jax.Array], jax.Array]:
    """The settings broadcast with the kernel's parameters, and where all of them are in range."""
    arrays, checks = [], [kernel._valid()]
    for name, value in settings.items():
        array = real_array(name, value)
        array = array if is_traced(array) else np.asarray(array)
        low_enough, limit = array < _UPPER_LIMITS[name], _UPPER_LIMITS[name]
        in_range = low_enough & (array >= 1 if name == "n" else array > 0)
        if not is_traced(in_range) and not in_range.all():
            lower = "1 <=" if name == "n" else "0 <"
            raise ValueError(f"{name} must satisfy {lower} {name} < {limit}, but is {value!r}")
        arrays.append(jnp.asarray(array, float))
        checks.append(jnp.asarray(in_range))
    arrays = [broadcast_to_parameters(kernel, array) for array in jnp.broadcast_arrays(*arrays)]
    return arrays, functools.reduce(operator.and_, checks)
