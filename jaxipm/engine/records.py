"""What goes into the engine and what comes out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.ipm.certificates import Errors
from jaxipm.ipm.history import History, blank_history
from jaxipm.ipm.method import Method
from jaxipm.kernels import Kernel
from jaxipm.problem.scaling import Interval, Units


class Problem(NamedTuple):
    """The numbers of min c'x + offset with A x in `rows` and x in `columns`."""

    c: Array
    entries: Array
    rows: Interval
    columns: Interval
    offset: Array


class Options(NamedTuple):
    """The options that may be traced. `warm_start` is a guess of (x, row duals)."""

    method: Method
    kernel: Kernel
    tol: Array
    max_iter: Array
    smoothing: Array | None
    warm_start: tuple[Array, Array] | None


class PairDuals(NamedTuple):
    """The dual of each bound. Without smoothing, that of a bound that is not active is 0."""

    columns: Interval
    rows: Interval


class Result(NamedTuple):
    """One problem's outcome, in the user's units. The last two fields serve the derivatives."""

    x: Array
    row_duals: Array
    reduced_costs: Array
    objective: Array
    status: Array
    iterations: Array
    errors: Errors
    primal_ray: Array
    dual_ray: Array
    history: History | None
    pair_duals: PairDuals
    units: Units


def blank_result(shape: tuple[int, int], history: int | None, dtype: jnp.dtype) -> Result:
    """One problem's result before its first attempt."""
    y, x, real = (jnp.zeros(size, dtype) for size in (*shape, ()))
    unknown, count = Errors(*[jnp.full((), jnp.inf, dtype)] * 3), jnp.int32(0)
    record = None if history is None else blank_history(history, dtype)
    duals, units = PairDuals(Interval(x, x), Interval(y, y)), Units(x, y, real, real)
    return Result(x, y, x, real, count, count, unknown, x, y, record, duals, units)
