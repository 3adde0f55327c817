"""`linprog`, a thin front on `solve` in the shape of SciPy's."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.api.solve import solve
from jaxipm.derivatives.products import matvec
from jaxipm.linalg.pattern import Pattern
from jaxipm.problem.scipy_form import scipy_form
from jaxipm.solution import Solution

# SciPy's other arguments, and what to do in their place.
_INSTEAD = {
    "options": "pass tol and max_iter as keywords",
    "callback": "history=True records the iterations",
    "x0": "warm_start takes an earlier result",
    "integrality": "jaxipm has no integer variables",
}


class Constraints(NamedTuple):
    """How far each constraint is from binding, and the objective's derivative by its bound."""

    residual: Array
    marginals: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinprogResult:
    """The fields of SciPy's result, as a pytree.

    Attributes:
        solution: the `Solution` underneath, with the residuals, the rays and the history. Its rows
            are those of `A_ub`, then those of `A_eq`.
    """

    solution: Solution
    ineqlin: Constraints
    eqlin: Constraints
    lower: Constraints
    upper: Constraints

    @property
    def x(self) -> Array:
        return self.solution.x

    @property
    def fun(self) -> Array:
        return self.solution.objective

    @property
    def status(self) -> Array:
        return self.solution.status

    @property
    def success(self) -> Array:
        return self.solution.success

    @property
    def message(self) -> str:
        return self.solution.message

    @property
    def nit(self) -> Array:
        return self.solution.iterations

    @property
    def slack(self) -> Array:
        """`b_ub - A_ub @ x`."""
        return self.ineqlin.residual

    @property
    def con(self) -> Array:
        """`b_eq - A_eq @ x`."""
        return self.eqlin.residual


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    **solve_options: Any,
) -> LinprogResult:
    """Minimise `c @ x` subject to `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and the bounds.

    The arguments and signs are those of `scipy.optimize.linprog`, and the options those of `solve`.

    Args:
        bounds: one (min, max) pair for all variables, or one for each. None means no bound.

    >>> result = linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3))
    >>> print(result.x.round(6), result.fun.round(6), result.ineqlin.marginals.round(6))
    [1. 3.] -7.0 [-1.]
    """
    for name, advice in _INSTEAD.items():
        if name in solve_options:
            raise TypeError(f"linprog does not take {name}: {advice}")
    lp, inequalities, equalities = scipy_form(c, A_ub, b_ub, A_eq, b_eq, bounds)
    if isinstance(previous := solve_options.get("warm_start"), LinprogResult):
        solve_options["warm_start"] = previous.solution
    blocks = (inequalities, equalities)
    numbers = [(block.entries, block.b) for block in blocks]
    patterns = tuple(block.pattern for block in blocks)
    return _in_scipy_terms(solve(lp, **solve_options), numbers, lp.lower, lp.upper, patterns)


@functools.partial(jax.jit, static_argnames="patterns")
def _in_scipy_terms(
    solution: Solution,
    blocks: list[tuple[Array, Array]],
    lower: Array,
    upper: Array,
    patterns: tuple[Pattern | None, ...],
) -> LinprogResult:
    x, reduced = solution.x, solution.reduced_costs
    # Bad entries are zeroed, and failures are constants, so that neither can reach a gradient.
    slack, con = (
        b - matvec(pattern, jnp.where(jnp.isfinite(entries), entries, 0), x)
        for (entries, b), pattern in zip(blocks, patterns, strict=True)
    )
    slack, con, above, below = (
        jnp.where(solution.success & jnp.isfinite(residual), residual, lax.stop_gradient(residual))
        for residual in (slack, con, x - lower, upper - x)
    )
    return LinprogResult(
        solution,
        Constraints(slack, solution.row_duals[: slack.size]),
        Constraints(con, solution.row_duals[slack.size :]),
        Constraints(above, jnp.where(reduced > 0, reduced, 0)),
        Constraints(below, jnp.where(reduced < 0, reduced, 0)),
    )
