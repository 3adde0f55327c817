"""What a solve returns."""

import dataclasses

import jax
from jax import Array

from jaxipm.ipm.history import History
from jaxipm.status import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The result of `solve`. Under `vmap` every array has the batch axes in front.

    Attributes:
        x: shape (n,). Always finite: the best point found if the status is not `OPTIMAL`.
        objective: `c @ x + offset`. An infeasible minimisation gives +inf and an unbounded one
            -inf; a maximisation gives the opposite. Invalid input gives NaN.
        row_duals: shape (m,), the derivative of the objective by each row's active bound.
        reduced_costs: shape (n,), the same for the variables' bounds: `c - A.T @ row_duals`.
        status: an integer array of `Status` codes.
        iterations: the number of factorisations.
        primal_residual, dual_residual, gap: relative errors, within `tol` at an optimum. With
            smoothing, the gap is that of the central point.
        primal_ray: shape (n,). If `UNBOUNDED`, a feasible direction that improves the objective.
        dual_ray: shape (m,). If `INFEASIBLE`, weights y for which `y @ A @ x` is larger on the
            row bounds than it can be on the variables' bounds. A ray's largest entry has
            magnitude 1. It is zero for other statuses, and when bounds are crossed.
        history: a `History` if one was asked for, otherwise None.
    """

    x: Array
    objective: Array
    row_duals: Array
    reduced_costs: Array
    status: Array
    iterations: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
    primal_ray: Array
    dual_ray: Array
    history: History | None

    @property
    def success(self) -> Array:
        """Whether the status is `OPTIMAL`."""
        return self.status == int(Status.OPTIMAL)

    @property
    def message(self) -> str:
        """What the status of a single, concrete solution means."""
        return Status(int(self.status)).message
