"""Static index tables that turn a sparse sum into a few gathers of whole rows.

A *term* is one product that is added to one *target*. Terms of the same target are packed `width`
to a *slot*. A slot is summed in registers, so only slots, not terms, are scattered to memory.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.linalg.lanes import add_at, take
from jaxipm.linalg.pattern import Indices

# Each gather in a slot is unrolled, and wider slots cost more to compile than they save.
_WIDTHS = (1, 2, 3, 4, 5, 6, 8)
# Scattering a slot takes about as long as gathering two terms.
_SCATTER_COST = 2
# One pass of a loop costs about as much as this many terms in one lane.
_STEP_COST = 3000
_STEP_SIZES = tuple(2**k for k in range(2, 14))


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
    slots = -(-counts // width)
    rank = positions_within(counts)
    table = np.full((width, slots.sum()), -1, np.int32)
    table[rank % width, np.repeat(np.cumsum(slots) - slots, counts) + rank // width] = np.arange(
        rank.size
    )
    return table


def _best_width(counts: Indices) -> int:
    return min(_WIDTHS, key=lambda width: (-(-counts // width)).sum() * (width + _SCATTER_COST))


def _lookup(values: Indices, table: Indices, padding: int) -> Indices:
    return np.append(values, padding).astype(np.int32)[table]


def best_step_size(counts: Indices, item_cost: float) -> int:
    """The cheapest number of items per loop pass, when each stage is padded to whole passes."""
    return min(
        _STEP_SIZES, key=lambda size: (-(-counts // size)).sum() * (_STEP_COST + size * item_cost)
    )


class Sums:
    """The map out[i] = sum of coefficient[k] * x[source[k]] over the terms k with target[k] = i."""

    def __init__(self, target: Indices, source: Indices, size: int) -> None:
        counts = np.bincount(target, minlength=size)
        width, longest = _best_width(counts), int(counts.max(initial=1))
        slots = -(-counts // width)
        order = np.argsort(target, kind="stable")
        self.size = size
        self.targets: Indices | None = None
        table: Indices
        if (
            longest <= _WIDTHS[-1]
            and longest * size <= slots.sum() * (width + _SCATTER_COST) + size
        ):
            table = np.full((longest, size), -1, np.int32)  # One slot per target needs no scatter.
            table[positions_within(counts), target[order]] = np.arange(target.size)
        else:
            table = _pack(counts, width)
            self.targets = np.repeat(np.arange(size, dtype=np.int32), slots)
        self.terms = _lookup(order, table, padding=target.size)
        self.sources = _lookup(source[order], table, padding=0)

    def arrange(self, coefficients: Array) -> Array:
        """Lay out coefficients of shape (terms, lanes) as (width, slots, lanes)."""
        padded = jnp.pad(coefficients, ((0, 1), (0, 0)))
        return take(padded, self.terms.ravel()).reshape(*self.terms.shape, padded.shape[1])

    def __call__(self, arranged: Array, x: Array) -> Array:
        slots = arranged[0] * take(x, self.sources[0])
        for k in range(1, len(self.sources)):
            slots += arranged[k] * take(x, self.sources[k])
        if self.targets is None:
            return slots
        return add_at(jnp.zeros((self.size, slots.shape[1]), slots.dtype), self.targets, slots)


class Tape(NamedTuple):
    """Updates x[target] -= multipliers[left] * x[right], cut into equal steps for a loop.

    Updates are grouped in stages, and may read only what earlier stages wrote.
    """

    targets: Indices  # (steps, slots)
    operands: Indices  # (steps, 2, width, slots): left and right
    starts: Indices  # (stages + 1,): the first step of each stage

    @classmethod
    def record(
        cls,
        target: Indices,
        left: Indices,
        right: Indices,
        *,
        stage: Indices,
        stages: int,
        zero: int,
        lanes: int,
    ) -> "Tape":
        """Schedule updates. x[i] is updated in `stage[i]`, and `multipliers[zero]` is 0."""
        by_stage = np.argsort(stage, kind="stable")
        place = np.argsort(by_stage)[target]
        order = np.argsort(place, kind="stable")
        counts = np.bincount(place, minlength=stage.size)
        width = _best_width(counts)
        slot_targets = np.repeat(by_stage, -(-counts // width))
        slots_per_stage = np.bincount(stage[slot_targets], minlength=stages)
        size = best_step_size(slots_per_stage, (width + _SCATTER_COST) * lanes)
        steps = _pack(slots_per_stage, size).T
        terms = np.pad(_pack(counts, width), ((0, 0), (0, 1)), constant_values=-1)[:, steps]
        operands = np.stack([_lookup(left[order], terms, zero), _lookup(right[order], terms, 0)])
        starts = np.concatenate([[0], np.cumsum(-(-slots_per_stage // size))]).astype(np.int32)
        return cls(_lookup(slot_targets, steps, 0), operands.transpose(2, 0, 1, 3).copy(), starts)

    def loaded(self) -> "Tape":
        """The tape with its tables as arrays of the program being traced.

        XLA would copy a plain constant into each loop that reads it, which slows compiling.
        """
        targets, operands = lax.optimization_barrier((self.targets.ravel(), self.operands.ravel()))
        return Tape(
            targets.reshape(self.targets.shape), operands.reshape(self.operands.shape), self.starts
        )

    def play(self, multipliers: Array, x: Array, first: Array | int, last: Array | int) -> Array:
        """Apply the steps from `first` up to, but not including, `last`."""
        if not len(self.targets):
            return x

        def step(index: Array, x: Array) -> Array:
            left, right = at_step(self.operands, index)
            slots = take(multipliers, left[0]) * take(x, right[0])
            for k in range(1, len(left)):
                slots += take(multipliers, left[k]) * take(x, right[k])
            return add_at(x, at_step(self.targets, index), -slots)

        return lax.fori_loop(jnp.int32(first), jnp.int32(last), step, x)


def at_step(table: Indices, index: Array) -> Array:
    """`table[index]` for a loop counter."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
