"""What all kernel functions share: derivatives, dtypes, parameter checks, being a pytree."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxipm.problem.arrays import is_traced, real_array

Reals: TypeAlias = ArrayLike | Sequence[Any]


class Kernel(abc.ABC):
    """A kernel function: strictly convex on t > 0, with psi(1) = psi'(1) = 0. See (9).

    The methods act elementwise and keep the float dtype of `t`. Each derivative is `jax.grad` of
    the one before. To use a function of your own, wrap it in `Custom`.

    A kernel is a frozen pytree whose leaves are its parameters, so changing one never recompiles
    and a sweep can be one `vmap`. An array of parameters broadcasts against `t`.

    >>> from jaxipm.kernels import PowerBarrier
    >>> jax.vmap(lambda q: PowerBarrier(q).d2psi(1.0))(jnp.array([1.0, 2.0, 3.0])).tolist()
    [2.0, 3.0, 4.0]
    """

    def psi(self, t: Reals) -> jax.Array:
        """The kernel function psi(t), for t >= 0."""
        return _evaluate(self, float_array("t", t), order=0)

    def dpsi(self, t: Reals) -> jax.Array:
        """The first derivative psi'(t), which sets the search direction (8)."""
        return _evaluate(self, float_array("t", t), order=1)

    def d2psi(self, t: Reals) -> jax.Array:
        """The second derivative psi''(t), which sets the step size (26)."""
        return _evaluate(self, float_array("t", t), order=2)

    def d3psi(self, t: Reals) -> jax.Array:
        """The third derivative psi'''(t), which is negative where Lemma 3.1 holds."""
        return _evaluate(self, float_array("t", t), order=3)

    @abc.abstractmethod
    def _psi(self, t: jax.Array) -> jax.Array:
        """The formula. The parameters have the dtype and rank of `t`, and broadcast to it."""

    def _psi_for_grad(self, t: jax.Array) -> jax.Array:
        """`_psi`, less any work that affects only the value, which `jax.grad` traces to discard."""
        return self._psi(t)

    def _valid(self) -> jax.Array:
        """Where the parameters are in range: the check that traced ones escape at construction."""
        checks = (_in_range(jnp.asarray(leaf)) for leaf in jax.tree.leaves(self))
        return functools.reduce(jnp.logical_and, checks, jnp.asarray(True))

    def __post_init__(self) -> None:
        vars(self).update({name: _degree(name, value) for name, value in vars(self).items()})
        shapes = {name: np.shape(value) for name, value in vars(self).items()}
        _common_shape(shapes)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self: Any) -> tuple[list[tuple[Any, Any]], Any]:
        names = tuple(field.name for field in dataclasses.fields(self))
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], names

    @classmethod
    def _unflatten(cls, names: Any, leaves: Iterable[Any]) -> Self:
        # JAX rebuilds pytrees around placeholders, which the constructor would reject.
        kernel = object.__new__(cls)
        vars(kernel).update(zip(names, leaves, strict=True))
        return kernel


def float_array(name: str, value: Reals) -> jax.Array:
    """`value` as a JAX array of its own float dtype, or of the default one if it has none."""
    array = real_array(name, value)
    return jnp.asarray(array, None if jnp.issubdtype(array.dtype, jnp.floating) else float)


def broadcast_to_parameters(kernel: Kernel, t: jax.Array) -> jax.Array:
    """`t` with the shape that `kernel.psi(t)` has."""
    leaves = jax.tree.leaves_with_path(kernel)
    shapes = {path[-1].name: jnp.shape(leaf) for path, leaf in leaves}
    return jnp.broadcast_to(t, _common_shape({"t": t.shape, **shapes}))


@functools.partial(jax.jit, static_argnames="order")
def _evaluate(kernel: Kernel, t: jax.Array, order: int) -> jax.Array:
    dtype = t.dtype if t.dtype.itemsize >= 4 else jnp.float32  # Half precision is storage only.
    wide = broadcast_to_parameters(kernel, t).astype(dtype)
    kernel = jax.tree.map(lambda leaf: jnp.array(leaf, dtype, ndmin=wide.ndim), kernel)
    function: Callable[[jax.Array], jax.Array] = kernel._psi_for_grad if order else kernel._psi
    for _ in range(order):
        function = _elementwise_grad(function)
    return function(wide).astype(t.dtype)


def _elementwise_grad(function: Callable[[jax.Array], jax.Array]) -> Callable[..., jax.Array]:
    return jax.grad(lambda t: function(t).sum())


def _common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        names = " and ".join(shapes)
        raise ValueError(f"{names} must broadcast together, but have shapes {shapes}") from None


def _in_range(degree: Any) -> Any:
    return (degree >= 1) & (degree < np.inf)


def _degree(name: str, value: Any) -> Any:
    """A growth or barrier degree as a leaf. Scalars all become `float`, to share one trace."""
    rule = f"{name} must be a real number with 1 <= {name} < inf, or an array of them"
    try:
        array = real_array(name, value)
    except (TypeError, ValueError):
        raise TypeError(f"{rule}, not {value!r}") from None
    if array.dtype == bool:
        raise TypeError(f"{rule}, not {value!r}")
    if is_traced(array):
        return float_array(name, array)
    array = np.array(array, float)
    if not _in_range(array).all():
        raise ValueError(f"{rule}, not {value!r}")
    array.setflags(write=False)
    return array if array.ndim else float(array)
