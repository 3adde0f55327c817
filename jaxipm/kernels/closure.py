"""Turn the traced values that a function closes over into arguments.

The engine is traced when the program is lowered, and by then such values have expired.
`jax.closure_convert` is no help, since it hoists only those that are being differentiated.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.problem.arrays import is_traced, real_array


def hoisted(psi: Callable[[Array], Array]) -> tuple[Callable[..., Array], tuple[Array, ...]]:
    """A function of t and some scalars that holds no tracer, and the scalars that make it `psi`.

    An array is split into its entries, because a kernel's parameters broadcast against t.
    The function takes them in any real dtype, and computes in those that it was traced with.
    """
    point = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))
    traced = jax.make_jaxpr(psi)(point)
    name = "a traced value that psi closes over"
    captured = [real_array(name, value) for value in traced.consts if is_traced(value)]
    if not captured:
        return psi, ()

    def with_arguments(t: Array, *arrays: Array) -> Array:
        given = iter(arrays)
        constants = [next(given) if is_traced(value) else value for value in traced.consts]
        return jax.core.eval_jaxpr(traced.jaxpr, constants, t)[0]

    # The first jaxpr may keep the tracers alive, and this one goes into JAX's caches.
    pure = jax.make_jaxpr(with_arguments)(point, *captured)

    def function(*scalars: Array) -> Array:
        given = iter(scalars)
        arguments = [
            jnp.array(list(itertools.islice(given, own.size))).astype(own.dtype).reshape(own.shape)
            for own in pure.in_avals
        ]
        return jax.core.eval_jaxpr(pure.jaxpr, pure.consts, *arguments)[0]

    return function, tuple(entry for array in captured for entry in jnp.unstack(array.ravel()))
