"""The linear program as users state it."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaxipm.linalg.pattern import Pattern
from jaxipm.problem.arrays import (
    AnyArray,
    cast,
    float_dtype,
    matrix_entries,
    namespace,
    real_array,
)
from jaxipm.problem.structure import Sides

_LEAVES = ("c", "_entries", "row_lower", "row_upper", "lower", "upper", "offset")
_STATIC = ("_pattern", "maximize", "row_names", "column_names")


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class LP:
    """min (or max) `c @ x + offset` with `row_lower <= A @ x <= row_upper`, `lower <= x <= upper`.

    An LP is a pytree whose leaves are its numbers. The positions of a sparse matrix's entries,
    `maximize` and the names are static. For `solve_batch`, any array may have a leading batch axis.

    Args:
        c: costs, shape (n,).
        A: shape (m, n); an array, a SciPy sparse matrix or a JAX `BCOO`. Repeated entries add up.
        row_lower, row_upper: shape (m,) or scalars. Either may be infinite.
        lower, upper: shape (n,) or scalars. Either may be infinite.
        offset: a constant added to the objective.
        maximize: maximise instead of minimising.
        row_names, column_names: optional labels, as `read_mps` gives them.

    >>> LP(c=[1, 2], A=[[1, 1]], row_lower=1, row_upper=1).upper
    array([inf, inf])
    """

    c: AnyArray
    A: Any
    row_lower: AnyArray
    row_upper: AnyArray
    lower: AnyArray
    upper: AnyArray
    offset: AnyArray
    maximize: bool
    row_names: tuple[str, ...] | None = dataclasses.field(repr=False)
    column_names: tuple[str, ...] | None = dataclasses.field(repr=False)

    def __init__(
        self,
        c: Any,
        A: Any,
        row_lower: Any,
        row_upper: Any,
        lower: Any = 0.0,
        upper: Any = math.inf,
        offset: Any = 0.0,
        maximize: bool = False,
        *,
        row_names: Sequence[str] | None = None,
        column_names: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(maximize, bool | np.bool_):
            raise TypeError(f"maximize must be True or False, not {maximize!r}")
        entries, pattern = matrix_entries("A", A)
        if pattern is None and entries.ndim not in (2, 3):
            raise ValueError(f"A must have shape (m, n), but has shape {entries.shape}")
        shape = (*entries.shape[:-1], *pattern.shape) if pattern else entries.shape
        m, n = shape[-2:]
        dtype = float_dtype(c, A, row_lower, row_upper, lower, upper, offset)

        def sides(name: str, low: Any, high: Any, size: int) -> tuple[AnyArray, AnyArray]:
            first = cast(_vector(f"{name}lower", low, size, shape), dtype)
            # One array on both sides stays one array: that marks equalities even when traced.
            if high is low:
                return first, first
            return first, cast(_vector(f"{name}upper", high, size, shape), dtype)

        offset = real_array("offset", offset)
        if offset.ndim > 1:
            raise ValueError(f"offset must be a scalar, but has shape {offset.shape}")
        leaves = (
            cast(_vector("c", c, n, shape), dtype),
            cast(entries, dtype),
            *sides("row_", row_lower, row_upper, m),
            *sides("", lower, upper, n),
            cast(offset, dtype),
        )
        names = _names("row_names", row_names, m), _names("column_names", column_names, n)
        vars(self).update(
            zip(_LEAVES + _STATIC, (*leaves, pattern, bool(maximize), *names), strict=True)
        )

    @property  # type: ignore[no-redef]
    def A(self) -> Any:
        """The matrix: an array, a SciPy `csr_array`, or a `BCOO` if its numbers are in JAX."""
        entries, pattern = stored_matrix(self)
        if pattern is None or not isinstance(entries, np.ndarray | jax.Array):
            return entries
        if isinstance(entries, np.ndarray) and entries.ndim == 1:
            return scipy.sparse.csr_array((entries, (pattern.rows, pattern.columns)), pattern.shape)
        batch = entries.shape[:-1]
        indices = np.stack([pattern.rows, pattern.columns], axis=1)
        with jax.ensure_compile_time_eval():
            shared = jax.numpy.asarray(indices.reshape((1,) * len(batch) + indices.shape))
        return BCOO((entries, shared), shape=batch + pattern.shape)  # type: ignore[arg-type]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        keys = (jax.tree_util.GetAttrKey("A" if name == "_entries" else name) for name in _LEAVES)
        leaves = [(key, vars(self)[name]) for key, name in zip(keys, _LEAVES, strict=True)]
        return leaves, tuple(vars(self)[name] for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Iterable[Any]) -> "LP":
        # JAX rebuilds pytrees around placeholders, which the constructor would reject.
        lp = object.__new__(cls)
        vars(lp).update(zip(_LEAVES + _STATIC, (*leaves, *static), strict=True))
        return lp


def working_dtype(lp: LP) -> np.dtype:
    """The precision in which `lp` is solved."""
    return jax.dtypes.canonicalize_dtype(np.result_type(lp.c.dtype, np.float32))


def stored_matrix(lp: LP) -> tuple[AnyArray, Pattern | None]:
    """The matrix of `lp` as (dense array, None) or (entries, their positions)."""
    return vars(lp)["_entries"], vars(lp)["_pattern"]


def assemble(c: AnyArray, entries: AnyArray, pattern: Pattern | None, *bounds: AnyArray) -> LP:
    """A minimisation from checked arrays of one dtype, with the four bounds in the usual order."""
    return LP.tree_unflatten(
        (pattern, False, None, None), (c, entries, *bounds, np.zeros((), c.dtype))
    )


def declare_row_sides(lp: LP, sides: Sides) -> None:
    """Record what is known about traced row bounds. No copy of `lp` inherits it."""
    vars(lp)["_row_sides"] = sides


def known_row_sides(lp: LP) -> Sides | None:
    return vars(lp).get("_row_sides")


def declare_column_sides(lp: LP, sides: Sides) -> None:
    """The same for the variables' bounds."""
    vars(lp)["_column_sides"] = sides


def known_column_sides(lp: LP) -> Sides | None:
    return vars(lp).get("_column_sides")


def _vector(name: str, value: Any, size: int, matrix_shape: tuple[int, ...]) -> AnyArray:
    """`value` with shape (size,) or (batch, size). Scalars broadcast and columns are flattened."""
    array = real_array(name, value)
    if array.ndim == 0:
        return namespace(array).full(size, array)
    if array.shape == (size, 1) and size != 1:
        return namespace(array).reshape(array, size)
    if array.ndim > 2 or array.shape[-1] != size:
        raise ValueError(
            f"{name} has shape {array.shape}, but A has shape {matrix_shape}: "
            f"{name} needs shape ({size},)"
        )
    return array


def _names(name: str, names: Sequence[str] | None, size: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    if len(names) != size:
        raise ValueError(f"{name} has {len(names)} names, but A needs {size}")
    return tuple(map(str, names))
