"""Work through a batch a few lanes at a time. A problem may rejoin the queue."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.batching.primitive import Batch
from jaxipm.linalg.lanes import take
from jaxipm.problem.structure import Structure

FINISHED = -1

# The lanes in use should fit the cache near one core, and must stay within a modest memory.
_CACHE_BYTES, _MAX_BYTES = 2e6, 2e7
# XLA's loops over the lanes reach full speed at 64. Gathers need 32 even at the cost of the cache,
# whereas the dense routines take one matrix at a time and only share overheads between a few.
_FULL_SPEED, _FOR_GATHERS, _FOR_DENSE = 64, 32, 4
# About this many vectors of the length of x or y are live during a step.
_LIVE_VECTORS = 16


class Chunk(NamedTuple):
    """The problems in the lanes.

    Attributes:
        problems: their indices in the batch.
        attempts: what each was queued with: 0 at first, and `FINISHED` for an empty lane.
        previous: their results so far, lanes last.
        is_last: whether the queue holds nothing else.
    """

    problems: Array
    attempts: Array
    previous: Any
    is_last: Array


def choose_lanes(batch: Batch, structure: Structure, entries: Array) -> int:
    """How many problems to solve together: all on an accelerator, a cache's worth on a CPU."""
    if not batch.on_cpu:
        return batch.size
    (m, n), pattern, shared = structure.shape, structure.pattern, batch.is_shared(entries)
    matrix = pattern.size if pattern else m * n
    factor = 4 * matrix if pattern else min(m, n) ** 2
    copies = 0 if shared and pattern else 1 if shared else 3  # As given, scaled, and weighted.
    footprint = entries.dtype.itemsize * (_LIVE_VECTORS * (m + n) + factor + copies * matrix)
    choices = (
        (_FULL_SPEED, _CACHE_BYTES),
        (_FOR_GATHERS, _MAX_BYTES if pattern else _CACHE_BYTES),
        (_FOR_DENSE, _MAX_BYTES if shared else _CACHE_BYTES),
    )
    return min(batch.size, next((lanes for lanes, room in choices if lanes * footprint <= room), 1))


def drain(work: Callable[[Chunk], tuple[Any, Array]], blank: Any, size: int, lanes: int) -> Any:
    """Call `work` until every problem is finished, and return the results with the batch first.

    Args:
        work: returns results with the lanes last, and each lane's next attempt or `FINISHED`.
        blank: one problem's result before its first attempt.
    """

    def serve(carry: tuple[Array, Array, Array, Any]) -> tuple[Array, Array, Array, Any]:
        # A problem is in the queue at most once, so a ring of the batch's size holds it.
        ring, head, tail, results = carry
        places = head + jnp.arange(lanes, dtype=jnp.int32)
        filled = places < tail
        problems, attempts = take(ring, lax.rem(places, jnp.int32(size))).T
        previous = jax.tree.map(lambda leaf: jnp.moveaxis(take(leaf, problems), 0, -1), results)
        chunk = Chunk(
            problems, jnp.where(filled, attempts, FINISHED), previous, head + lanes >= tail
        )
        found, retries = work(chunk)
        targets = jnp.where(filled, problems, size)
        results = jax.tree.map(
            lambda old, new: _put(old, targets, jnp.moveaxis(new, -1, 0)), results, found
        )
        again = filled & (retries != FINISHED)
        ends = tail + jnp.cumsum(again, dtype=jnp.int32)
        slots = jnp.where(again, lax.rem(ends - 1, jnp.int32(size)), size)
        ring = _put(ring, slots, jnp.stack([problems, retries], axis=1))
        return ring, jnp.minimum(head + lanes, tail), ends[-1], results

    ring = jnp.stack([jnp.arange(size, dtype=jnp.int32), jnp.zeros(size, jnp.int32)], axis=1)
    results = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), blank)
    start = ring, jnp.int32(0), jnp.int32(size), results
    return lax.while_loop(lambda carry: carry[1] < carry[2], serve, start)[3]


def _put(array: Array, rows: Array, values: Array) -> Array:
    """Overwrite rows, skipping indices past the end."""
    return array.at[rows].set(values, mode="drop", wrap_negative_indices=False)
