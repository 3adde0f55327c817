"""What goes into the engine, what it keeps about a problem, and what comes out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.batching.queue import zeros
from jaxipm.engine.plan import Attempt
from jaxipm.ipm.certificates import Errors
from jaxipm.ipm.embedding import Point
from jaxipm.ipm.history import History, blank_history
from jaxipm.ipm.method import Method
from jaxipm.ipm.regularisation import Regularisation
from jaxipm.ipm.run import Best, State
from jaxipm.kernels import Kernel
from jaxipm.problem.scaling import Interval, Units
from jaxipm.problem.structure import Structure

# The status of a problem whose next attempt has not begun.
WAITING = -3


class Equilibrated(NamedTuple):
    """The entries of A multiplied by `factors`, which are those of the columns, then the rows."""

    entries: Array
    factors: Array


class Problem(NamedTuple):
    """The numbers of min c'x + offset with A x in `rows` and x in `columns`.

    A concrete A is `equilibrated` on the host. For a traced one that field is None.
    """

    c: Array
    entries: Array
    rows: Interval
    columns: Interval
    offset: Array
    equilibrated: Equilibrated | None


class Options(NamedTuple):
    """The options that may be traced. `warm_start` is a guess of x, y and the reduced costs."""

    method: Method
    kernel: Kernel
    tol: Array
    max_iter: Array
    smoothing: Array | None
    warm_start: tuple[Array, ...] | None

    def are_valid(self) -> Array:
        """The check that traced options escape when `solve` is called."""
        valid = self.kernel._valid() & self.method._valid()
        valid &= (self.tol > 0) & (self.tol < 1) & (self.max_iter > 0)
        if self.smoothing is not None:
            valid &= (self.smoothing > 0) & (self.smoothing < jnp.inf)
        return valid


class Progress(NamedTuple):
    """All that is needed to go on with a problem, or to report on it.

    Attributes:
        ray: x and y of the latest proof, for the equilibrated matrix.
        duals: the scaled dual of each pair, in the attempt that solved it.
        factors: those that equilibrate A, unless the problem came with them.
        units: those of the bounds and the costs in that attempt.
        attempt: the `Attempt` under way or to come.
        known: the attempts made and the facts found.
    """

    state: State
    ray: Array
    duals: Array
    factors: Array | None
    units: tuple[Array, Array]
    attempt: Array
    known: Array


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


def blank_progress(
    structure: Structure, problem: Problem, method: Method, history: int | None
) -> Progress:
    """One problem before its first attempt."""
    (m, n), dtype = structure.shape, problem.c.dtype
    nodes, pairs, real = (zeros(size, dtype) for size in (n + m, structure.most_pairs, ()))
    unknown, count = Errors(*[real + np.inf] * 3), zeros((), np.int32)
    memory = jax.eval_shape(method._memory, real)
    state = State(
        point=Point(nodes, pairs, pairs),
        measures=None,  # type: ignore[arg-type]
        status=count + WAITING,
        iterations=count,
        least_error=real,
        milestone=real,
        fruitless=count,
        best=Best(zeros(2 * n + m, dtype), unknown),
        regularisation=Regularisation(real, real),
        memory=jax.tree.map(lambda leaf: np.zeros((), leaf.dtype), memory),
        history=None if history is None else blank_history(history, dtype),
    )
    factors = nodes + 1 if problem.equilibrated is None else None
    return Progress(
        state, nodes, pairs, factors, (real + 1, real + 1), count + int(Attempt.FIRST), count
    )
