"""A call that collects the batch axes of any number of `vmap`s and only then builds its program.

`jax.custom_batching.custom_vmap` with `lax.platform_dependent` can do the same, but traces the
solver unbatched, once per `vmap` and once per platform. This primitive traces it once, on lowering.

Its program works in float64, whatever the arguments' type and the x64 flag. No transformation of
JAX ever sees that program, so none can narrow it again.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import batching, mlir
from jax.sharding import AbstractMesh
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import stablehlo

from jaxipm.interpreter import expand
from jaxipm.xla.lanes import take
from jaxipm.xla.packing import stored
from jaxipm.xla.tracing import without_workarounds

T = TypeVar("T")


class Batch:
    """The arguments of all the problems, read a few problems at a time.

    Every leaf has one leading axis per `vmap`, of length 1 where it is shared.
    """

    def __init__(self, arguments: Any, depth: int, on_cpu: bool) -> None:
        self.arguments, self.on_cpu, self._depth = arguments, on_cpu, depth
        self.shape = _batch_shape(jax.tree.leaves(arguments), depth)
        self.size = math.prod(self.shape)

    def prepared(self, tree: Any, prepare: Callable[[Any], T]) -> Callable[[Array], T]:
        """A map from problems to `prepare` of their values. Shared ones are prepared once, now."""
        if not self.is_shared(tree):
            return lambda problems: prepare(jax.tree.map(lambda a: self._read(a, problems), tree))
        # Without the barrier, XLA would prepare a constant in its slow interpreter.
        result = prepare(stored(jax.tree.map(self._flat, tree)))
        return lambda _: result

    def each(self, leaf: Array | None) -> Array | None:
        """A scalar's value for every problem."""
        return None if leaf is None else jnp.broadcast_to(leaf, self.shape).ravel()

    def shared(self, tree: Any) -> Any:
        """The values of a pytree that all the problems share."""
        return jax.tree.map(lambda leaf: self._flat(leaf)[0], tree)

    def is_shared(self, tree: Any) -> bool:
        return all(math.prod(leaf.shape[: self._depth]) == 1 for leaf in jax.tree.leaves(tree))

    def map(self, function: Callable[..., T]) -> T:
        """`function(*arguments)` for each problem. What is shared stays shared within it."""

        def over(arguments: Any, axis: int) -> T:
            if axis == self._depth:
                return function(*arguments)
            leaves, tree = jax.tree.flatten(arguments)
            return jax.vmap(
                lambda *own: over(jax.tree.unflatten(tree, own), axis + 1),
                tuple(None if len(leaf) == 1 else 0 for leaf in leaves),
                axis_size=self.shape[axis],
            )(*(leaf[0] if len(leaf) == 1 else leaf for leaf in leaves))

        return jax.tree.map(self._flat, over(self.arguments, 0))

    def lanes(self, tree: Any, problems: Array) -> Any:
        """The values of these problems in a pytree, lanes last. A shared leaf has one lane."""
        return jax.tree.map(lambda leaf: jnp.moveaxis(self._read(leaf, problems), 0, -1), tree)

    def _read(self, leaf: Array, problems: Array) -> Array:
        """The same for one leaf, with the lanes first."""
        if self.is_shared(leaf):
            return self._flat(leaf)
        if (own_shape := leaf.shape[: self._depth]) != self.shape:
            place = jnp.unravel_index(problems, self.shape)
            problems = jnp.ravel_multi_index(place, own_shape, mode="clip")
        if isinstance(problems, np.ndarray) and len(problems) == len(self._flat(leaf)) == self.size:
            return self._flat(leaf)
        return take(self._flat(leaf), problems)

    def _flat(self, leaf: Array) -> Array:
        return leaf.reshape(math.prod(leaf.shape[: self._depth]), *leaf.shape[self._depth :])


class Program(Protocol):
    def __call__(self, batch: Batch) -> Any: ...


def batched_call(program: Program, arguments: Any, result: Any) -> Any:
    """Run `program` for one problem, or under `vmap` for all of them at once.

    Args:
        program: hashable. Returns `result` with one leading axis of length `batch.size`.
        arguments: a pytree of one problem's arrays. No derivative may reach them.
        result: a pytree with the shapes and dtypes of one problem's result.
    """
    leaves, tree = jax.tree.flatten(arguments)
    result_leaves, result_tree = jax.tree.flatten(result)
    types = tuple((leaf.shape, np.dtype(leaf.dtype)) for leaf in result_leaves)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    outputs = _call.bind(*leaves, program=program, tree=tree, types=types, depth=0)
    return jax.tree.unflatten(result_tree, outputs)


def _batch_shape(leaves: Sequence[Any], depth: int) -> tuple[int, ...]:
    return np.broadcast_shapes(*(leaf.shape[:depth] for leaf in leaves))


def _batch_spec(types: Sequence[Any], depth: int) -> tuple[Any, ...]:
    """The explicit mesh axes that each batch axis is split over, or None."""
    specs = [(*leaf.sharding.spec, *[None] * depth)[:depth] for leaf in types]
    return tuple(next(filter(None, names), None) for names in zip(*specs, strict=True))


def _mesh(types: Sequence[Any]) -> AbstractMesh:
    return max((leaf.sharding.mesh for leaf in types), key=lambda mesh: len(mesh.axis_names))


def _run(
    *leaves: Array, program: Any, tree: Any, types: Any, depth: int, on_cpu: bool
) -> list[Array]:
    if not math.prod(shape := _batch_shape(leaves, depth)):
        return [jnp.zeros(shape + own_shape, dtype) for own_shape, dtype in types]
    # The user's strictness is about their own arrays. Scalars here broadcast over the lanes.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        wide = [leaf.astype(np.float64) if leaf.dtype.kind == "f" else leaf for leaf in leaves]
        results = program(Batch(jax.tree.unflatten(tree, wide), depth, on_cpu))
    return [
        leaf.reshape(shape + own_shape).astype(dtype)
        for leaf, (own_shape, dtype) in zip(jax.tree.leaves(results), types, strict=True)
    ]


def _run_on_each_device(*leaves: Array, depth: int, **params: Any) -> list[Array]:
    """Where the types say how the batch is sharded, each device solves its own share."""
    run = functools.partial(_run, depth=depth, **params)
    types = [jax.typeof(leaf) for leaf in leaves]
    mesh, spec = _mesh(types), _batch_spec(types, depth)
    if not mesh.explicit_axes:
        return run(*leaves)
    specs = tuple(
        jax.P(*(None if size == 1 else name for name, size in zip(spec, leaf.shape, strict=False)))
        for leaf in leaves
    )
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.shard_map(
            run,
            in_specs=specs,
            out_specs=jax.P(*spec),
            axis_names=frozenset(mesh.explicit_axes),
            check_vma=False,
        )(*jax.reshard(leaves, specs))


def _result_types(*leaves: Any, types: Any, depth: int, **_: Any) -> list[Any]:
    """The results are sharded like the batch, and vary over any mesh axis that an argument does."""
    varying = frozenset().union(*(leaf.manual_axis_type.varying for leaf in leaves))
    shape = _batch_shape(leaves, depth)
    return [
        leaves[0].update(
            shape=shape + own_shape,
            dtype=dtype,
            weak_type=False,
            sharding=jax.NamedSharding(_mesh(leaves), jax.P(*_batch_spec(leaves, depth))),
            manual_axis_type=leaves[0].manual_axis_type.update(varying=varying),
        )
        for own_shape, dtype in types
    ]


def _add_batch_axis(
    _: Any, leaves: Sequence[Array], axes: Sequence[int | None], *, depth: int, **params: Any
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        results = _call.bind(*leaves, depth=depth, **params)
        return results, [None] * len(results)
    leaves = [
        leaf[None] if axis is None else jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in zip(leaves, axes, strict=True)
    ]
    results = _call.bind(*leaves, depth=depth + 1, **params)
    return results, [0] * len(results)


def _lowering(on_cpu: bool) -> Any:
    lower = mlir.lower_fun(
        functools.partial(_run_on_each_device, on_cpu=on_cpu), multiple_results=True
    )

    def rule(context: Any, *operands: Any, **params: Any) -> Any:
        # The program never communicates, so it need not know what differs between devices. If it
        # did, `shard_map` would refuse every loop that starts from a constant.
        plain = [
            leaf.update(manual_axis_type=leaf.manual_axis_type.update(varying=frozenset()))
            for leaf in context.avals_in
        ]
        context = context.replace(avals_in=plain)
        if context.dim_var_values and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            context = _with_wide_platform_index(context)
        with jax.enable_x64(True):
            return lower(context, *operands, **params)

    return rule


def _with_wide_platform_index(context: Any) -> Any:
    """In an export for several platforms, each function takes an index of the default int type.

    So functions that were lowered under one value of the x64 flag cannot serve under the other.
    """
    wide = ir.RankedTensorType.get([], ir.IntegerType.get_signless(64))
    return context.replace(
        dim_var_values=tuple(stablehlo.convert(wide, value) for value in context.dim_var_values),
        module_context=context.module_context.replace(
            lowering_cache={}, cached_primitive_lowerings={}
        ),
    )


def _run_eagerly(*leaves: Array, **params: Any) -> list[Array]:
    with jax.enable_x64(True):
        return _run_on_each_device(*leaves, on_cpu=jax.default_backend() == "cpu", **params)


def _for_numpy(types: Sequence[Any], params: Mapping[str, Any]) -> Any:
    """On NumPy each operation is costly, as on an accelerator, so it gets that form too."""
    with jax.enable_x64(True), without_workarounds():
        return jax.make_jaxpr(functools.partial(_run, on_cpu=False, **params))(*types)


# This is `jax.extend.core.Primitive`. Importing that module changes the key of JAX's trace cache,
# so a function that loaded the solver while being traced would be traced and compiled again.
_call = type(jax.lax.add_p)("jaxipm_batch")
_call.multiple_results = True
_call.def_impl(_run_eagerly)
expand(_call.name, _for_numpy)
_call.def_abstract_eval(_result_types)
batching.fancy_primitive_batchers[_call] = _add_batch_axis
mlir.register_lowering(_call, _lowering(on_cpu=True), platform="cpu")
mlir.register_lowering(_call, _lowering(on_cpu=False))
