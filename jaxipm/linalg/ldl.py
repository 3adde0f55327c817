"""LDL' by rounds of gathers and scatters, with the remainder factored densely.

The matrix is *packed*: its diagonal, then the entries below it that are or become nonzero, by
pivot. Every operation acts on whole rows of lanes, so many small matrices factor at vector speed.
"""

import copy
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.linalg.cholesky import Solver, factor_dense
from jaxipm.linalg.lanes import add_at, take
from jaxipm.linalg.ordering import Ordering
from jaxipm.linalg.pattern import Indices
from jaxipm.linalg.tables import Tape, at_step, best_step_size, pairs_within, positions_within

# Forming a multiplier is a division, which takes about as long as four gathered terms.
_DIVISION_COST = 4


class Elimination:
    """The tables that factor one pattern in one order.

    Args:
        ordering: the pivots.
        first, second: the off-diagonal positions of the matrix.
        negative: how many nodes, the last of the tail, have a negative pivot.
        lanes: how many matrices are factored together, which sets the size of a loop step.
    """

    def __init__(
        self, ordering: Ordering, first: Indices, second: Indices, negative: int, lanes: int
    ) -> None:
        nodes, round_sizes, degrees = ordering.nodes, ordering.round_sizes, ordering.degrees
        size, pivots, rounds = nodes.size, degrees.size, round_sizes.size
        self.size, self.rounds, self.negative = size, rounds, negative
        self.tail = ordering.tail.astype(np.int32)
        self._rank = np.argsort(nodes)

        # Multiplier k is the entry of L in `row[k]` below the pivot `column[k]`.
        column = np.repeat(nodes[:pivots], degrees)
        row = nodes[np.sort(self._keys(ordering.neighbours, column)) % size]
        later, earlier = pairs_within(degrees)
        keys = np.concatenate(
            [
                self._keys(row, column),
                self._keys(first, second),
                self._keys(row[later], row[earlier]),
            ]
        )
        keys.sort()
        self._packed_keys = keys[np.diff(keys, prepend=-1) > 0]  # Far faster than `np.unique`.
        self.multipliers = multipliers = row.size
        # The two nodes of each packed off-diagonal entry.
        self.first, self.second = nodes[self._packed_keys % size], nodes[self._packed_keys // size]

        stage = np.repeat(np.arange(rounds + 1), np.append(round_sizes, size - pivots))[self._rank]
        each = np.arange(multipliers)
        per_round = np.bincount(stage[column], minlength=rounds)
        tile = best_step_size(per_round, _DIVISION_COST * lanes)
        self._zero = multipliers + tile
        common = {"stages": rounds + 1, "zero": self._zero, "lanes": lanes}
        self._update = Tape.record(
            np.concatenate([row, size + self.locate(row[later], row[earlier])]),
            np.concatenate([each, later]),
            size + np.concatenate([each, earlier]),
            stage=np.concatenate([stage, stage[self.second]]),
            **common,
        )
        self._forward = Tape.record(row, each, column, stage=stage, **common)
        self._backward = Tape.record(column, each, row, stage=rounds - stage, **common)

        # A round's multipliers are formed in tiles. A tile may overrun into the next round's.
        tiles = -(-per_round // tile)
        offsets = np.repeat(np.cumsum(per_round) - per_round, tiles) + tile * positions_within(
            tiles
        )
        entries = np.minimum(offsets[:, None] + np.arange(tile), multipliers - 1)
        self._tile_offsets = offsets.astype(np.int32)
        self._tile_operands = np.stack([size + entries, column[entries]], axis=1).astype(np.int32)
        self._tile_starts = np.concatenate([[0], np.cumsum(tiles)]).astype(np.int32)

    def _keys(self, first: Indices, second: Indices) -> Indices:
        """Sort keys that put entries in pivot order, column by column."""
        first, second = self._rank[first], self._rank[second]
        return np.minimum(first, second) * self.size + np.maximum(first, second)

    def locate(self, first: Indices, second: Indices) -> Indices:
        """The places of these entries among the packed off-diagonal entries."""
        return np.searchsorted(self._packed_keys, self._keys(first, second))

    def loaded(self) -> Self:
        """A copy for the program being traced, which then holds each large table once."""
        loaded = copy.copy(self)
        loaded._update, loaded._forward, loaded._backward = (
            tape.loaded() for tape in (self._update, self._forward, self._backward)
        )
        return loaded

    def factor(self, packed: Array) -> Solver:
        """Factor a packed matrix. The result solves for a vector of shape (size, lanes)."""
        multipliers = jnp.zeros((self._zero + 1, packed.shape[1]), packed.dtype)
        if self.multipliers:
            packed, multipliers = lax.fori_loop(
                jnp.int32(0), jnp.int32(self.rounds), self._eliminate_round, (packed, multipliers)
            )
        packed = self._update.play(multipliers, packed, *self._update.starts[-2:])
        inverse_pivots = 1 / jnp.abs(packed[: self.size])
        solve_tail = (
            factor_dense(self._unpack_tail(packed), self.negative) if self.tail.size else None
        )

        def solve(rhs: Array) -> Array:
            halfway = self._forward.play(multipliers, rhs, 0, self._forward.starts[-1])
            x = halfway * inverse_pivots
            if solve_tail:
                x = x.at[self.tail].set(solve_tail(take(halfway, self.tail)), unique_indices=True)
            return self._backward.play(multipliers, x, 0, self._backward.starts[-1])

        return solve

    def _eliminate_round(self, index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Bring this round's columns up to date, then divide them by their pivots."""
        packed, multipliers = state
        steps = at_step(self._update.starts, index), at_step(self._update.starts, index + 1)
        packed = self._update.play(multipliers, packed, *steps)

        def divide(tile: Array, multipliers: Array) -> Array:
            entries, pivots = at_step(self._tile_operands, tile)
            # A pivot of a dependent row is rounding noise of either sign.
            quotients = take(packed, entries) / jnp.abs(take(packed, pivots))
            return lax.dynamic_update_slice_in_dim(
                multipliers,
                quotients,
                at_step(self._tile_offsets, tile),
                0,
                allow_negative_indices=False,
            )

        tiles = at_step(self._tile_starts, index), at_step(self._tile_starts, index + 1)
        return packed, lax.fori_loop(*tiles, divide, multipliers)

    def _unpack_tail(self, packed: Array) -> Array:
        """The lower triangle of the remainder, with shape (lanes, tail, tail)."""
        size, lanes = self.tail.size, packed.shape[1]
        place = self._rank - (self.size - size)
        rows = np.concatenate([np.arange(size), place[self.first[self.multipliers :]]])
        columns = np.concatenate([np.arange(size), place[self.second[self.multipliers :]]])
        values = jnp.concatenate([take(packed, self.tail), packed[self.size + self.multipliers :]])
        dense = add_at(jnp.zeros((size * size, lanes), packed.dtype), columns * size + rows, values)
        return dense.reshape(size, size, lanes).T
