"""Turn what users pass into real arrays, leaving concrete values on the host.

A `jnp` call under `jit` would turn a constant into a tracer and hide its structure.
"""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from jaxipm.linalg.pattern import Pattern

AnyArray = np.ndarray | jax.Array

# With fewer entries than this, a dense solve is too quick to be worth a warning.
_QUIETLY_DENSE = 100_000


def is_traced(value: Any) -> bool:
    """Whether `value`, or an element of a nested list, is unknown until run time."""
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return isinstance(value, jax.core.Tracer)


def namespace(*values: Any) -> Any:
    """`numpy` if every value is concrete, otherwise `jax.numpy`."""
    return jnp if is_traced(values) else np


def is_sparse(matrix: Any) -> bool:
    """Whether `matrix` is a SciPy or JAX sparse matrix."""
    return scipy.sparse.issparse(matrix) or isinstance(matrix, BCOO | BCSR)


def real_array(name: str, value: Any) -> AnyArray:
    """`value` as an array of real numbers. Arrays are not copied."""
    if value is None or isinstance(value, str | bytes):
        raise TypeError(f"{name} must be an array of real numbers, not {value!r}")
    try:
        array = value if isinstance(value, jax.Array) else namespace(value).asarray(value)
        if isinstance(array, np.ndarray):
            array = _in_a_type_of_jax(array)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be a rectangular array of real numbers: {error}") from None
    if not jnp.isdtype(array.dtype, ("bool", "integral", "real floating")):
        raise TypeError(f"{name} must hold real numbers, but has dtype {array.dtype}")
    return array


def _in_a_type_of_jax(array: np.ndarray) -> np.ndarray:
    """JAX has no objects, no floats beyond 64 bits, and only the machine's own byte order."""
    if array.dtype == object or (array.dtype.kind == "f" and array.itemsize > 8):
        return array.astype(float)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


def positive_scalar(name: str, value: Any, below: float = math.inf) -> AnyArray:
    """`value` as an array of shape (), with 0 < value < below unless it is traced."""
    array = real_array(name, value)
    rule = f"{name} must be a number with 0 < {name} < {below}"
    if array.dtype == bool:
        raise TypeError(f"{rule}, not {value!r}")
    if array.ndim:
        raise ValueError(f"{rule}, but has shape {array.shape}. Use jax.vmap to try several.")
    if not is_traced(array) and not 0 < float(array) < below:
        raise ValueError(f"{rule}, not {value!r}")
    return array


def float_dtype(*values: Any, others: Any = ()) -> np.dtype:
    """float32 if every floating array among `values` is that narrow, otherwise float64.

    Python numbers, lists and integer arrays have no say. A float64 array also counts if it is
    within a list, or anywhere in `others`. The x64 flag applies when solving.
    """
    is_narrow = any(_width(value) for value in values) and _widest([values, others]) <= 4
    return np.dtype(np.float32 if is_narrow else np.float64)


def _width(value: Any) -> int:
    """The bytes of a float in this array or pandas frame, or 0 if it has none of its own."""
    dtypes = [value.dtype] if hasattr(value, "dtype") else getattr(value, "dtypes", ())
    floats = (
        own for own in dtypes if isinstance(own, np.dtype) and jnp.issubdtype(own, jnp.floating)
    )
    return (
        0
        if getattr(value, "weak_type", False)
        else max((own.itemsize for own in floats), default=0)
    )


def _widest(value: Any) -> int:
    if isinstance(value, list | tuple):
        return max((_widest(part) for part in value if type(part) is not float), default=0)
    return _width(value)


def cast(array: AnyArray, dtype: np.dtype) -> Any:
    """`array` in `dtype`, or as near to it as the x64 flag lets a JAX array be."""
    if isinstance(array, np.ndarray | np.generic):
        return array.astype(dtype, copy=False)
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if array.dtype == dtype:
        return array
    return array.astype(dtype) if is_traced(array) else np.asarray(array, dtype)


def matrix_entries(name: str, matrix: Any) -> tuple[AnyArray, Pattern | None]:
    """Split a matrix into its numbers and, if it is sparse, their static positions."""
    if isinstance(matrix, BCSR):
        with jax.ensure_compile_time_eval():
            matrix = matrix.to_bcoo()
    if isinstance(matrix, BCOO):
        return _bcoo_entries(name, matrix)
    if not scipy.sparse.issparse(matrix):
        return real_array(name, matrix), None
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have two axes, but has shape {matrix.shape}")
    entries = matrix.tocoo()
    return real_array(name, entries.data), Pattern(entries.row, entries.col, entries.shape)


def _bcoo_entries(name: str, matrix: BCOO) -> tuple[AnyArray, Pattern | None]:
    if matrix.n_sparse != 2 or matrix.n_dense or is_traced(matrix.indices):
        return _densified(name, matrix), None
    shape = (matrix.shape[-2], matrix.shape[-1])
    indices = np.asarray(matrix.indices)
    first = indices[(0,) * matrix.n_batch]
    if (indices != first).any():
        return _densified(name, matrix), None
    values = real_array(name, matrix.data)
    stored = (first < shape).all(axis=1)  # BCOO pads with positions outside the matrix.
    if not stored.all():
        values = namespace(values).asarray(values)[..., stored]
    return values, Pattern(first[stored, 0], first[stored, 1], shape)


def _densified(name: str, matrix: BCOO) -> AnyArray:
    if math.prod(matrix.shape[-2:]) > _QUIETLY_DENSE:
        warnings.warn(
            f"{name} is solved as a dense matrix of shape {matrix.shape}, because it has no one "
            "pattern that is known before the solve. Under jit, close over the matrix or its "
            "indices, or pass a whole LP as the argument.",
            stacklevel=4,
        )
    return real_array(name, matrix.todense())
