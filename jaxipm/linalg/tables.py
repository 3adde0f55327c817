"""Static index tables that turn a sparse sum into a few gathers of whole rows.

A *term* is one product that is added to one *target*. Terms of the same target are packed `width`
to a *slot*. A slot is summed in registers, so only slots, not terms, are scattered to memory.
"""

import functools
import operator
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.linalg.pattern import Indices
from jaxipm.xla.lanes import Layout, add_at, take
from jaxipm.xla.packing import stored
from jaxipm.xla.tracing import is_for_xla

# Each gather in a slot is unrolled, and wider slots cost more to compile than they save.
_WIDTHS = (1, 2, 3, 4, 6, 8)
# Scattering a slot takes about as long as gathering two terms, or one if the slots fit the cache.
_SCATTER_COST, _CACHED_SCATTER_COST = 2, 1
_STEP_SIZES = tuple(2**k for k in range(2, 14))
# An accelerator adds up the slots of one target this many at a time.
_RADIX = 8
# A table with more entries than this is worth hiding from XLA, which copies each constant into
# every loop that reads it.
_LARGE_TABLE = 20_000


def positions_within(lengths: Indices) -> Indices:
    """0, 1, ... restarting in each of consecutive groups with these lengths."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def pairs_within(lengths: Indices) -> tuple[Indices, Indices]:
    """All pairs (later, earlier) of distinct items from the same group."""
    rank = positions_within(lengths)
    later = np.repeat(np.arange(rank.size), rank)
    return later, later - 1 - positions_within(rank)


def _pack(counts: Indices, width: int) -> Indices:
    """Shape (width, slots): the terms of each slot, or -1, when targets have `counts` terms."""
    slots, rank = -(-counts // width), positions_within(counts)
    table = np.full((width, slots.sum()), -1, np.int32)
    places = rank % width, np.repeat(np.cumsum(slots) - slots, counts) + rank // width
    table[places] = np.arange(rank.size)
    return table


def _lookup(values: Indices, table: Indices, padding: int) -> Indices:
    """`values[table]`, with `padding` where the table has -1."""
    return np.append(values, padding).astype(np.uint32)[table]


def step_size(counts: Indices, item_cost: float, layout: Layout) -> int:
    """The items per loop pass, when each stage is padded to whole passes.

    On an accelerator a launch outweighs the padding, so each stage is one pass.
    """
    if not layout.on_cpu:
        return int(counts.max(initial=1))
    fixed, cost = layout.step_cost, item_cost * layout.term_cost
    return min(_STEP_SIZES, key=lambda size: (-(-counts // size)).sum() * (fixed + size * cost))


def on_device(table: Indices) -> Array | Indices:
    """A table as an array of the program being traced, which then holds it once."""
    if table.size < _LARGE_TABLE:
        return table
    return stored(table.ravel()).reshape(table.shape)


def at_step(table: Array | Indices, index: Array) -> Array:
    """`table[index]` for a loop counter."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def added(terms: Iterable[Array]) -> Array:
    """An unrolled sum."""
    return functools.reduce(operator.add, terms)


def _cheapest_slots(counts: Indices, scatter_cost: int) -> tuple[int, int]:
    """The least cost, in terms, of slots for targets with this many terms, and their width."""
    return min(
        (int((-(-counts // width)).sum()) * (width + scatter_cost), width) for width in _WIDTHS
    )


def _longest_run(counts: Indices, width: int, layout: Layout) -> int:
    """The most slots of one target. A CPU adds them in order, so there it does not matter."""
    return 1 if layout.on_cpu else -(-int(counts.max(initial=1)) // width)


def _add_slots(x: Array, targets: Array | Indices, slots: Array, longest_run: int) -> Array:
    """Add slots to their targets. Those of one target are consecutive.

    An accelerator would add repeated targets in no fixed order, and so round differently from call
    to call. Each run is therefore summed into its first slot.
    """
    if longest_run == 1 or not is_for_xla():
        return add_at(x, targets, slots)

    def shifted(array: Array | Indices, by: int, filler: int) -> Array:
        edges = [(-by, by, 0)] + [(0, 0, 0)] * (array.ndim - 1)
        return lax.pad(array, np.array(filler, array.dtype), edges)

    stride = 1
    while stride < longest_run:
        slots = slots + sum(
            jnp.where(
                (shifted(targets, by, len(x)) == targets).reshape(-1, *[1] * (x.ndim - 1)),
                shifted(slots, by, 0),
                0,
            )
            for by in range(stride, min(_RADIX * stride, longest_run), stride)
        )
        stride *= _RADIX
    return add_at(x, jnp.where(shifted(targets, -1, len(x)) == targets, len(x), targets), slots)


class Sums:
    """The map out[i] = sum of coefficient[k] * x[source[k]] over the terms k with target[k] = i.

    The first few terms of every target are summed in place. Only the others need slots.
    """

    def __init__(self, target: Indices, source: Indices, size: int, layout: Layout) -> None:
        counts, order = np.bincount(target, minlength=size), np.argsort(target, kind="stable")

        def cost(depth: int) -> int:
            slots = _cheapest_slots(np.maximum(counts - depth, 0), _SCATTER_COST)[0]
            # A scatter needs its targets stored, and on an accelerator it is a further launch.
            return depth * size + (slots and slots + size)

        depth = max(min(range(_WIDTHS[-1] + 1), key=cost), int(not target.size))
        rank, rest = positions_within(counts), np.maximum(counts - depth, 0)
        is_first, width = rank < depth, _cheapest_slots(rest, _SCATTER_COST)[1]
        first = np.full((depth, size), -1)
        first[rank[is_first], target[order][is_first]] = order[is_first]
        tables = first, np.append(order[~is_first], -1)[_pack(rest, width)]
        self.size, self._longest_run = size, _longest_run(rest, width, layout)
        self._targets = np.repeat(np.arange(size, dtype=np.uint32), -(-rest // width))
        self._terms = np.concatenate([table.ravel() for table in tables]).astype(np.int32)
        self._sources = [_lookup(source, table, padding=0) for table in tables]

    def arrange(self, entries: Array, which: Indices | None = None) -> Array:
        """Lay out the coefficients `entries[which]` in the order in which they are read."""
        which = np.arange(len(entries)) if which is None else which
        return take(jnp.pad(entries, ((0, 1), (0, 0))), _lookup(which, self._terms, len(entries)))

    def __call__(self, arranged: Array, x: Array, onto: Array | None = None) -> Array:
        def products(sources: Indices, start: int) -> Iterator[Array]:
            if sources.size and not is_for_xla():
                own = lax.slice_in_dim(arranged, start, start + sources.size)
                yield lax.reduce_sum(own.reshape(*sources.shape, -1) * take(x, sources), (0,))
                return
            for row in sources:
                yield lax.slice_in_dim(arranged, start, start := start + row.size) * take(x, row)

        first, rest = self._sources
        terms = [*products(first, 0), *([] if onto is None else [onto])]
        lanes = max(arranged.shape[1], x.shape[1])
        sums = added(terms) if terms else jnp.zeros((self.size, lanes), x.dtype)
        if not rest.size:
            return sums
        slots = added(products(rest, first.size))
        return _add_slots(sums, self._targets, slots, self._longest_run)


class Tape(NamedTuple):
    """Updates x[target] -= multipliers[left] * x[right], cut into equal steps for a loop.

    Updates are grouped in stages, and may read only what earlier stages wrote. Stage 0 has none.
    """

    table: Indices  # (steps, 1 + 2 width, slots): the targets, then each term's left and right
    starts: Indices  # (stages + 1,): the first step of each stage
    longest_run: int

    @classmethod
    def record(
        cls,
        target: Indices,
        left: Indices,
        right: Indices,
        stage: Indices,
        stages: int,
        zero: int,
        layout: Layout,
    ) -> "Tape":
        """Schedule updates. x[i] is updated in `stage[i]`, and `multipliers[zero]` is 0."""
        by_stage = np.argsort(stage, kind="stable")
        place = np.argsort(by_stage)[target]
        order = np.argsort(place, kind="stable")
        counts = np.bincount(place, minlength=stage.size)
        width = _cheapest_slots(counts, _CACHED_SCATTER_COST)[1]
        slot_targets = np.repeat(by_stage, -(-counts // width))
        slots_per_stage = np.bincount(stage[slot_targets], minlength=stages)
        size = step_size(slots_per_stage, width + _CACHED_SCATTER_COST, layout)
        passes = -(-slots_per_stage // size)
        steps = _pack(slots_per_stage, size).T
        if not layout.on_cpu:
            # Each stage after the first has exactly one step, even if it is empty.
            steps, filled = np.full((stages - 1, size), -1), steps
            steps[passes[1:] > 0], passes[1:] = filled, 1
        terms = np.pad(_pack(counts, width), ((0, 0), (0, 1)), constant_values=-1)[:, steps]
        table = np.empty((1 + 2 * width, *steps.shape), np.uint32)
        table[0] = _lookup(slot_targets, steps, stage.size)
        table[1::2], table[2::2] = (
            _lookup(left[order], terms, zero),
            _lookup(right[order], terms, 0),
        )
        starts = np.append(0, np.cumsum(passes)).astype(np.int32)
        return cls(table.swapaxes(0, 1).copy(), starts, _longest_run(counts, width, layout))

    def loaded(self) -> "Tape":
        return self._replace(table=on_device(self.table))  # type: ignore[arg-type]

    def step(self, index: Array, multipliers: Array, x: Array) -> Array:
        def product(left: Array, right: Array) -> Array:
            # x may have an axis of right-hand sides.
            shape = *left.shape, *[1] * (x.ndim - 2), x.shape[-1]
            return take(multipliers, left).reshape(shape) * take(x, right)

        table = at_step(self.table, index)
        targets, *operands = table
        if is_for_xla():
            slots = added(map(product, operands[::2], operands[1::2]))
        else:
            lefts, rights = (lax.slice_in_dim(table, first, None, 2) for first in (1, 2))
            slots = lax.reduce_sum(product(lefts, rights), (0,))
        return _add_slots(x, targets, -slots, self.longest_run)

    def play(
        self, multipliers: Array, x: Array, first: Array | int = 0, last: Array | None = None
    ) -> Array:
        """Apply the steps from `first` up to, but not including, `last`."""
        if not len(self.table):
            return x
        steps = (
            np.int32(first) if isinstance(first, int) else first,
            np.int32(len(self.table)) if last is None else last,
        )
        return lax.fori_loop(*steps, lambda index, x: self.step(index, multipliers, x), x)
