"""Kernels made from a user's own function."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm.kernels.base import Kernel
from jaxipm.kernels.closure import hoisted
from jaxipm.problem.arrays import is_traced

# How far psi(1) and psi'(1) may be from 0: ten roundings in float32, since a function may hold
# float32 constants whatever its argument is. It grows with psi''(1), the scale of the terms.
_CENTRE_TOLERANCE = 1.2e-6


@dataclasses.dataclass(frozen=True, init=False)
class Custom(Kernel):
    """A kernel from any function written with `jax.numpy`.

    Kernels of the same function object share compiled code, so define the function once rather
    than in a loop. `check` tells whether the paper's analysis covers it.

    Args:
        psi: maps a scalar t > 0 to a scalar, and has psi(1) = psi'(1) = 0. It is used as written,
            so what it returns at t = 0 and t = inf is up to it. Traced values that it closes over
            become the kernel's parameters, so a sweep over them can be one `vmap`.

    >>> kernel = Custom(lambda t: (t - 1 / t) ** 2 / 2)
    >>> kernel.dpsi([1, 2]).tolist()
    [0.0, 1.875]
    """

    function: Callable[..., Any]
    parameters: tuple[Any, ...]

    def __init__(self, psi: Callable[[jax.Array], Any]) -> None:
        if not callable(psi):
            raise TypeError(f"psi must be a function of t, not {psi!r}")
        try:
            function, parameters = hoisted(functools.partial(_scalar, psi))
            vars(self).update(function=function if parameters else psi, parameters=parameters)
            with jax.ensure_compile_time_eval():
                value, slope, valid = _centre(self)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "psi must be traceable by JAX: use jax.numpy in place of math or numpy, "
                "and jnp.where in place of if"
            ) from error
        # A function that closes over a tracer can only be judged at run time, by `_valid`.
        if not is_traced(valid) and not np.asarray(valid):
            raise ValueError(
                "psi must have psi(1) = 0 and psi'(1) = 0, "
                f"but has psi(1) = {np.asarray(value):.6g} and psi'(1) = {np.asarray(slope):.6g}"
            )

    def _psi(self, t: jax.Array) -> jax.Array:
        flat = (jnp.broadcast_to(value, t.shape).ravel() for value in (t, *self.parameters))
        values = jax.vmap(functools.partial(_scalar, self.function))(*flat)
        return values.reshape(t.shape).astype(t.dtype)

    def _valid(self) -> jax.Array:
        return _centre(self)[2]

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        keys = (jax.tree_util.GetAttrKey(f"parameters[{k}]") for k in range(len(self.parameters)))
        return list(zip(keys, self.parameters, strict=True)), _ByIdentity(self.function)

    @classmethod
    def _unflatten(cls, static: Any, leaves: Iterable[Any]) -> Self:
        return super()._unflatten(["function", "parameters"], [static.function, tuple(leaves)])


def _scalar(psi: Callable[..., Any], *arguments: jax.Array) -> jax.Array:
    value = psi(*arguments)
    if not isinstance(value, jax.Array) or value.shape or value.dtype.kind != "f":
        raise TypeError(f"psi must map a scalar to a real JAX scalar, but returned {value!r}")
    return value


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    """A function as a key of JAX's caches. A callable object may have no usable == or hash."""

    function: Any

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _ByIdentity) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> Any:
        # Each lookup of a method makes a new object, but those compare by their owner's identity.
        return self.function if inspect.ismethod(self.function) else id(self.function)


@jax.jit
def _centre(kernel: Custom) -> tuple[jax.Array, jax.Array, jax.Array]:
    """psi(1), psi'(1), and whether both vanish."""
    value, slope = kernel.psi(1.0), kernel.dpsi(1.0)
    tolerance = _CENTRE_TOLERANCE * jnp.fmax(1, kernel.d2psi(1.0))
    return value, slope, jnp.maximum(jnp.abs(value), jnp.abs(slope)) < tolerance


def as_kernel(kernel: Any) -> Kernel:
    """`kernel` itself, or a `Custom` kernel if it is a bare function."""
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, type):
        raise TypeError(f"kernel must be an instance, not the class {kernel.__name__}: call it")
    if not callable(kernel):
        raise TypeError(f"kernel must be a jaxipm.kernels.Kernel or a function, not {kernel!r}")
    return Custom(kernel)
