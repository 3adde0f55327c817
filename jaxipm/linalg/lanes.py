"""Reductions, choices and row gathers on arrays of shape (size, lanes)."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def total(terms: Array) -> Array:
    """The sum in each lane."""
    return terms.sum(axis=0)


def largest(terms: Array) -> Array:
    """The maximum of zero and the terms in each lane."""
    return terms.max(axis=0, initial=0)


def choose(mask: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over the lanes of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), if_true, if_false)


def first_that_applies(cases: Sequence[tuple[Array, Any]], otherwise: Array | int) -> Array:
    """In each lane, the integer of the first case whose condition holds."""
    result = jnp.int32(otherwise)
    for applies, value in reversed(cases):
        result = jnp.where(applies, np.int32(value) if isinstance(value, int) else value, result)
    return result


def take(array: Array, rows: Array | np.ndarray) -> Array:
    """`array[rows]` for a vector of valid indices, without the wrapping and clamping."""
    trailing = tuple(range(1, array.ndim))
    numbers = lax.GatherDimensionNumbers(trailing, (0,), (0,))
    return lax.gather(array, rows[:, None], numbers, (1, *array.shape[1:]), mode=_IN_BOUNDS)


def add_at(array: Array, rows: Array | np.ndarray, updates: Array) -> Array:
    """`array.at[rows].add(updates)` for a vector of valid indices, which may repeat."""
    numbers = lax.ScatterDimensionNumbers((1,), (0,), (0,))
    return lax.scatter_add(array, rows[:, None], updates, numbers, mode=_IN_BOUNDS)


def stack_rows(*blocks: Array) -> Array:
    """Concatenate blocks, some of which may be shared by all lanes."""
    lanes = max(block.shape[1] for block in blocks)
    return jnp.concatenate([jnp.broadcast_to(block, (len(block), lanes)) for block in blocks])
