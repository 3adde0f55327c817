"""Work through a batch a few lanes at a time. A problem may rejoin the queue."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.batching.primitive import Batch
from jaxipm.linalg.lanes import take
from jaxipm.problem.structure import Structure

FINISHED = -1

# XLA's loops over the lanes reach full speed at 64 and are poorly vectorised below 16.
_LANE_CHOICES = (64, 32, 16)
# The lanes in use should fit the cache near one core.
_CACHE_BYTES = 2.5e6
# Past this even 16 lanes are too much memory, and one problem's own loops are long enough.
_MAX_BYTES = 2e7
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
    if "LANES" in os.environ:
        return min(int(os.environ["LANES"]), batch.size)
    (m, n), pattern = structure.shape, structure.pattern
    matrix = pattern.size if pattern else m * n
    factor = 4 * matrix if pattern else min(m, n) ** 2
    copies = 0 if batch.is_shared(entries) and pattern else 2
    footprint = entries.dtype.itemsize * (_LIVE_VECTORS * (m + n) + factor + copies * matrix)
    fitting = [lanes for lanes in _LANE_CHOICES if lanes * footprint <= _CACHE_BYTES]
    fewest = _LANE_CHOICES[-1]
    return min(
        batch.size, fitting[0] if fitting else fewest if fewest * footprint <= _MAX_BYTES else 1
    )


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
