"""What goes into the engine, what it keeps about a problem, and what comes out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxipm.engine.ladder import Findings, Rung
from jaxipm.ipm.certificates import Errors
from jaxipm.ipm.embedding import Point
from jaxipm.ipm.history import History, blank_history
from jaxipm.ipm.method import Method
from jaxipm.ipm.regularisation import Regularisation
from jaxipm.ipm.run import Answer, State
from jaxipm.kernels import Kernel
from jaxipm.problem.scaling import Interval, Units
from jaxipm.problem.structure import Structure
from jaxipm.status import Status

# The status of a problem whose next attempt has not begun.
WAITING = -3


class Problem(NamedTuple):
    """The numbers of min c'x + x'H x / 2 + offset with A x in `rows` and x in `columns`.

    Attributes:
        entries: those of A.
        factors: those that equilibrate the columns, then the rows, if the host has found them.
        ridge: the diagonal of H, or None for an LP.
        couplings: the other entries of H, which is symmetric, or None.
    """

    c: Array
    entries: Array
    rows: Interval
    columns: Interval
    offset: Array
    factors: Array | None = None
    ridge: Array | None = None
    couplings: Array | None = None

    def vectors(self) -> "Problem":
        """Without the matrices and their factors, which a batch prepares separately."""
        return self._replace(entries=None, factors=None, couplings=None)  # type: ignore[arg-type]


class Options(NamedTuple):
    """The options that may be traced.

    Attributes:
        warm_start: a guess of x, y and the reduced costs.
        depth: if given, a run goes on past `tol` while mu falls, until mu is this small.
    """

    method: Method
    kernel: Kernel
    tol: Array
    max_iter: Array
    smoothing: Array | None
    warm_start: tuple[Array, ...] | None
    depth: Array | None = None

    def are_valid(self) -> Array:
        """The check that traced options escape when `solve` is called."""
        valid = self.kernel._valid() & self.method._valid()
        valid &= (self.tol > 0) & (self.tol < 1) & (self.max_iter >= 0)
        if self.smoothing is not None:
            valid &= (self.smoothing > 0) & (self.smoothing < jnp.inf)
        return valid


class Progress(NamedTuple):
    """All that is needed to go on with a problem. `least_error` is that of its answer so far."""

    state: State
    rung: Array
    findings: Findings
    least_error: Array


class Ending(NamedTuple):
    """How a solve ended. `at_origin` means that x = 0 is the feasible point beside a ray."""

    status: Array
    iterations: Array
    at_origin: Array
    history: History | None


class Kept(NamedTuple):
    """What the engine keeps of a problem, for the equilibrated matrix.

    Attributes:
        best: the answer, and the units of the bounds and of the costs in the attempt that gave it.
        ray: x and y of the latest proof.
        duals: the scaled dual of each pair, if that attempt solved the problem.
    """

    ending: Ending
    best: tuple[Answer, Array, Array]
    ray: Array
    duals: Array
    factors: Array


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


def blank(size: int | tuple[()] = (), value: float = 0, dtype: DTypeLike = float) -> Any:
    """A part of a blank record. Those stay on the host, where they are packed for free."""
    return np.full(size, value, dtype)


def blank_result(shape: tuple[int, int], history: int | None, dtype: DTypeLike = float) -> Result:
    """Zeros in the shapes of one problem's result."""
    y, x, real = blank(shape[0], 0, dtype), blank(shape[1], 0, dtype), blank(dtype=dtype)
    return Result(
        x=x,
        row_duals=y,
        reduced_costs=x,
        objective=real,
        status=blank(dtype=np.int32),
        iterations=blank(dtype=np.int32),
        errors=Errors(real, real, real),
        primal_ray=x,
        dual_ray=y,
        history=None if history is None else blank_history(history, dtype),
        pair_duals=PairDuals(Interval(x, x), Interval(y, y)),
        units=Units(x, y, real, real),
    )


def blank_kept(structure: Structure, history: int | None) -> Kept:
    """What stands for a problem that takes no step."""
    (m, n), count, one = structure.shape, blank(dtype=np.int32), blank(value=1)
    steps = None if history is None else blank_history(history)
    return Kept(
        Ending(blank(value=Status.INVALID_INPUT, dtype=np.int32), count, blank(dtype=bool), steps),
        (Answer(blank(2 * n + m), Errors(*[blank(value=np.inf)] * 3)), one, one),
        ray=blank(n + m),
        duals=blank(structure.most_pairs),
        factors=blank(n + m, 1),
    )


def blank_progress(structure: Structure, method: Method, history: int | None) -> Progress:
    """One problem before its first attempt."""
    pairs, memory = blank(structure.most_pairs), jax.eval_shape(method._memory, blank())
    state = State(
        point=Point(blank(sum(structure.shape)), pairs, pairs),
        measures=None,  # type: ignore[arg-type]
        status=blank(value=WAITING, dtype=np.int32),
        iterations=blank(dtype=np.int32),
        milestone=blank(),
        fruitless=blank(dtype=np.int32),
        regularisation=Regularisation(blank(), blank()),
        memory=jax.tree.map(lambda leaf: blank(dtype=leaf.dtype), memory),
        history=None if history is None else blank_history(history),
    )
    nothing = Findings(*[blank(dtype=bool)] * len(Findings._fields))
    return Progress(state, blank(value=Rung.FAST, dtype=np.int32), nothing, blank(value=np.inf))
