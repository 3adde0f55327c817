"""Work through a batch a few lanes at a time.

A problem that is not finished waits, with its record, until there are enough others to fill the
lanes. So fewer than two sets of lanes ever wait, and only the results grow with the batch.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.xla.lanes import choose, put, running_count, take
from jaxipm.xla.packing import Table, repeat, stored


class Turn(NamedTuple):
    """The problems in the lanes.

    Attributes:
        problems: their indices in the batch.
        records: what their last turn left, with the lanes last.
        in_use: the lanes that hold a problem.
        is_last: whether no other problem is left.
    """

    problems: Any
    records: Any
    in_use: Array
    is_last: Any


class Outcome(NamedTuple):
    """What a turn gives, with the lanes last.

    Attributes:
        results: for each kind of result, the lanes that have a new one, and its values.
        again: the lanes whose problems need another turn.
    """

    results: Sequence[tuple[Array, Any]]
    records: Any
    again: Array


def drain(
    work: Callable[[Turn], Outcome],
    results: Sequence[Any],
    record: Any,
    size: int,
    lanes: int,
    wanted: Array | None = None,
    count: Array | None = None,
) -> list[Any]:
    """Give turns until every problem is finished. Returns the results with the batch first.

    Args:
        results, record: one problem's at the start, in NumPy arrays. Each kind of result is stored
            by itself, so that XLA drops those that are never read.
        wanted: a mask of the problems to work on. The default is all.
        count: without that mask, the problems from this one on need no work.
    """
    if lanes == size:
        return _all_at_once(
            work, results, record, np.ones(size, bool) if wanted is None else wanted
        )
    tables, records, lane = (
        list(map(Table, results)),
        Table(record),
        np.arange(lanes, dtype=np.int32),
    )
    order, count = None, jnp.int32(size) if count is None else count
    if wanted is not None:
        everyone = jnp.arange(size, dtype=np.int32)
        order, count = _pushed(everyone, np.int32(0), everyone, wanted)

    def serve(carry: Any) -> Any:
        (begun, waiting), pool, stores = carry
        resumed = jnp.where(waiting >= lanes, lanes, jnp.clip(lanes - (count - begun), 0, waiting))
        waiting, is_resumed, place = waiting - resumed, lane < resumed, begun + lane - resumed
        in_use, place = is_resumed | (place < count), jnp.clip(place, 0, size - 1)
        # The pool's last row stays blank. The first column holds the problem's index.
        rows = stored(take(pool, jnp.where(is_resumed, waiting + lane, len(pool) - 1)).T)
        fresh = place if order is None else take(order, place)
        problems = stored(jnp.where(is_resumed, rows[0].astype(np.int32), fresh))
        begun = jnp.minimum(begun + lanes - resumed, count)

        is_last = (begun == count) & (waiting == 0)
        outcome = work(Turn(problems, records.from_lanes(rows[1:]), in_use, is_last))
        rows = jnp.concatenate(
            [problems[None].astype(pool.dtype), *records.rows(outcome.records, lanes)]
        )
        pool, waiting = _pushed(pool, waiting, rows.T, in_use & outcome.again)
        stores = [
            put(
                store,
                jnp.where(in_use & is_new, problems, size),
                jnp.concatenate(table.rows(values, lanes)).T,
            )
            for store, table, (is_new, values) in zip(stores, tables, outcome.results, strict=True)
        ]
        return jnp.stack([begun, waiting]), pool, stores

    pool = jnp.broadcast_to(
        np.append(0, records.blank), (min(2 * lanes, size) + 1, 1 + records.blank.size)
    )
    stores = [table.blanks(size) for table in tables]
    _, _, stores = lax.while_loop(
        lambda carry: (carry[0][0] < count) | (carry[0][1] > 0),
        serve,
        (np.zeros(2, np.int32), pool, stores),
    )
    return [table.from_batch(store) for table, store in zip(tables, stores, strict=True)]


def _all_at_once(
    work: Callable[[Turn], Outcome], results: Sequence[Any], record: Any, wanted: Any
) -> list[Any]:
    everyone = np.arange(len(wanted), dtype=np.int32)

    def serve(carry: Any) -> tuple[Any, Array]:
        results, records, in_use = carry
        outcome = work(Turn(everyone, records, in_use, np.True_))
        results = [
            choose(in_use & is_new, new, old)
            for (is_new, new), old in zip(outcome.results, results, strict=True)
        ]
        again = in_use & outcome.again
        return (results, outcome.records, again), again.any()

    blanks = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, len(wanted))),
        (list(results), record),
    )
    found = repeat(serve, (*blanks, wanted), wanted.any())[0]
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found)


def _pushed(stack: Array, height: Any, rows: Array, chosen: Array) -> tuple[Array, Array]:
    """The stack with the chosen rows on top, and its new height."""
    ends = height + running_count(chosen)
    return put(stack, jnp.where(chosen, ends - 1, len(stack)), rows), ends[-1]
