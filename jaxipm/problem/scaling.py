"""Bring a problem to units in which its numbers, and with luck its solution, are near 1.

The scaled matrix is diag(rows) A diag(columns). The bounds are then divided by one number and the
costs by another. Every factor is a power of two, so scaling rounds nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.linalg.lanes import largest, stack_rows, total
from jaxipm.linalg.matrix import Matrix

# Passes stop once no column's log2 changes by more than this: a factor of two.
_SETTLED = 1
# A dense matrix settles in two passes. Long chains of rows settle slowly, and gain little from it.
_MAX_PASSES = 10


class Equilibrated(NamedTuple):
    """`A` is diag(rows) A diag(columns) of the original."""

    A: Matrix
    rows: Array
    columns: Array


class Interval(NamedTuple):
    """Bounds of shape (size, lanes)."""

    lower: Array
    upper: Array

    def times(self, factor: Array) -> "Interval":
        return Interval(self.lower * factor, self.upper * factor)

    def clip(self, values: Array | float) -> Array:
        return jnp.minimum(jnp.maximum(values, self.lower), self.upper)


class Units(NamedTuple):
    """What 1 in the scaled problem is worth to the user."""

    columns: Array
    rows: Array
    bound: Array
    cost: Array

    @property
    def x(self) -> Array:
        return self.bound * self.columns

    @property
    def activity(self) -> Array:
        return self.bound / self.rows

    @property
    def row_dual(self) -> Array:
        return self.cost * self.rows

    @property
    def reduced_cost(self) -> Array:
        return self.cost / self.columns

    @property
    def objective(self) -> Array:
        return self.bound * self.cost


class ScaledProblem(NamedTuple):
    """min c'x + offset with A x in `rows` and x in `columns`."""

    c: Array
    A: Matrix
    rows: Interval
    columns: Interval
    offset: Array
    units: Units


def equilibrate(A: Matrix) -> Equilibrated:
    """Least-squares scaling of log |A| (Curtis and Reid), then unit rows and unit columns.

    The first stage undoes the units that the problem came in. The second bounds the entries.
    """
    (m, n), dtype = A.shape, A.entries.dtype
    nonzero = A.map(lambda a: (a != 0).astype(dtype))
    logs = A.map(lambda a: jnp.where(a == 0, 0, _rough_log2(jnp.abs(a))))
    each_row, each_column = jnp.ones((m, 1), dtype), jnp.ones((n, 1), dtype)
    row_logs, column_logs = logs @ each_column, logs.T @ each_row
    row_count, column_count = (
        jnp.maximum(count, 1) for count in (nonzero @ each_column, nonzero.T @ each_row)
    )

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, moving, passes = state
        rows = -(row_logs + nonzero @ columns) / row_count
        updated = -(column_logs + nonzero.T @ rows) / column_count
        unsettled = (largest(jnp.abs(updated - columns)) > _SETTLED) & (passes < _MAX_PASSES)
        return jnp.where(moving, updated, columns), moving & unsettled, passes + 1

    start = jnp.zeros_like(column_logs), jnp.ones(column_logs.shape[1], bool), jnp.int32(1)
    columns = jnp.exp2(lax.while_loop(lambda state: state[1].any(), sweep, start)[0])
    # Absolute sums, unlike squares, stay in range in float32. Counts turn them into 2-norms.
    magnitudes = A.map(jnp.abs)
    rows = _power_of_two(jnp.sqrt(row_count) / (magnitudes @ columns))
    columns = _power_of_two(jnp.sqrt(column_count) / (magnitudes.T @ rows))
    return Equilibrated(A.scaled(rows, columns), rows, columns)


def scale(
    matrix: Equilibrated, c: Array, rows: Interval, columns: Interval, offset: Array
) -> ScaledProblem:
    """Scale the costs and bounds to match an equilibrated matrix."""
    c, rows, columns = (
        c * matrix.columns,
        rows.times(matrix.rows),
        columns.times(1 / matrix.columns),
    )
    nearest = columns.clip(0)
    activity = matrix.A @ nearest
    # The solution is at least as large as the constraints force it to be. Where they force little,
    # the harmonic mean of the bounds is the guess, since it ignores huge stand-ins for infinity.
    forced = _mean_nonzero(jnp.abs(stack_rows(nearest, rows.clip(activity) - activity)))
    inverse_room = _mean_nonzero(1 / jnp.abs(stack_rows(*rows, *columns)))
    bound = _power_of_two(jnp.maximum(forced, jnp.where(inverse_room > 0, 1 / inverse_room, 0)))
    mean_cost = _mean_nonzero(jnp.abs(c))
    cost = _power_of_two(jnp.where(mean_cost > 0, mean_cost, 1 / bound))
    units = Units(matrix.columns, matrix.rows, bound, cost)
    return ScaledProblem(
        c * (1 / cost),
        matrix.A,
        rows.times(1 / bound),
        columns.times(1 / bound),
        offset / units.objective,
        units,
    )


def _rough_log2(magnitudes: Array) -> Array:
    """log2 to within 0.09, read off the bits. XLA does not vectorise a float64 logarithm."""
    info = jnp.finfo(magnitudes.dtype)
    bits = lax.bitcast_convert_type(magnitudes, f"int{info.bits}")
    return bits.astype(magnitudes.dtype) * 2.0**-info.nmant - (info.maxexp - 1)


def _mean_nonzero(magnitudes: Array) -> Array:
    """The mean of the finite nonzero entries, or 0."""
    counted = (magnitudes > 0) & (magnitudes < jnp.inf)
    return total(jnp.where(counted, magnitudes, 0)) / jnp.maximum(
        total(counted.astype(magnitudes.dtype)), 1
    )


def _power_of_two(factor: Array) -> Array:
    """The nearest power of two, or 1 if there is nothing to scale."""
    rounded = lax.reduce_precision(factor, jnp.finfo(factor.dtype).nexp, 0)
    return jnp.where((rounded > 0) & (rounded < jnp.inf), rounded, 1)
