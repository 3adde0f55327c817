"""Reductions and row gathers on arrays of shape (size, lanes)."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def total(terms: Array) -> Array:
    """The sum in each lane."""
    return terms.sum(axis=0)


def largest(terms: Array) -> Array:
    """The maximum of zero and the terms in each lane."""
    return terms.max(axis=0, initial=0)


def take(array: Array, rows: ArrayLike) -> Array:
    """`array[rows]` for a vector of valid indices, without the wrapping and clamping."""
    trailing = tuple(range(1, array.ndim))
    numbers = lax.GatherDimensionNumbers(trailing, (0,), (0,))
    return lax.gather(array, rows[:, None], numbers, (1, *array.shape[1:]), mode=_IN_BOUNDS)


def add_at(array: Array, rows: ArrayLike, updates: Array) -> Array:
    """`array.at[rows].add(updates)` for a vector of valid indices, which may repeat."""
    numbers = lax.ScatterDimensionNumbers((1,), (0,), (0,))
    return lax.scatter_add(array, rows[:, None], updates, numbers, mode=_IN_BOUNDS)


def stack_rows(*blocks: Array) -> Array:
    """Concatenate blocks, some of which may be shared by all lanes."""
    lanes = max(block.shape[1] for block in blocks)
    return jnp.concatenate([jnp.broadcast_to(block, (len(block), lanes)) for block in blocks])
