"""`linprog`, a thin front on `solve` in the shape of SciPy's."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.api.linprog_result import Constraints, LinprogResult
from jaxipm.api.plain import is_plain, on_device, on_host
from jaxipm.api.scipy_options import check_unused, method_options, translated_options
from jaxipm.api.solve import solve
from jaxipm.ipm.method import Method
from jaxipm.linalg.matrix import HostMatrix
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.products import matvec
from jaxipm.problem.arrays import namespace
from jaxipm.problem.scipy_form import scipy_form
from jaxipm.solution import Solution
from jaxipm.status import Status


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: str | Method | None = None,
    callback: None = None,
    options: Mapping[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
    **solve_options: Any,
) -> LinprogResult:
    """Minimise `c @ x` subject to `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and the bounds.

    The arguments and signs are those of `scipy.optimize.linprog`.

    Args:
        bounds: one (min, max) pair for all variables, or one for each. None means no bound. For
            two arrays, pass `jnp.stack([lower, upper], axis=1)`: with two variables,
            `(lower, upper)` is read as one pair for each.
        method: a method of `solve`, or one of SciPy's names. Those run the default method, and
            all but "interior-point" imply `vertex=True`.
        callback: must be None. `history=True` records the iterations.
        options: SciPy's dictionary. `maxiter` sets `max_iter`, the smallest tolerance sets `tol`,
            and `disp` prints the outcome. SciPy's other options are ignored.
        x0: ignored. `warm_start` takes an earlier result.
        integrality: must be None or zeros.
        **solve_options: those of `solve`.

    >>> result = linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3))
    >>> print(result.x.round(6), result.fun.round(6), result.ineqlin.marginals.round(6))
    [1. 3.] -7.0 [-1.]
    """
    lp, *blocks = scipy_form(c, A_ub, b_ub, A_eq, b_eq, bounds)
    check_unused(method, callback, x0, integrality, lp.c.size)
    solve_options = method_options(method) | translated_options(options, solve_options)
    if isinstance(previous := solve_options.get("warm_start"), LinprogResult):
        solve_options["warm_start"] = previous.solution
    solution = solve(lp, **solve_options)
    if options and options.get("disp"):
        jax.debug.callback(_display, solution.status, solution.iterations, solution.objective)
    numbers = solution, [(block.entries, block.b) for block in blocks], lp.lower, lp.upper
    finish = _on_host if is_plain(numbers) else _compiled
    return finish(*numbers, tuple(block.pattern for block in blocks))


def _display(status: Array, iterations: Array, objective: Array) -> None:
    print(f"{Status(int(status)).name} after {iterations} iterations, with objective {objective}")


@functools.partial(jax.jit, static_argnames="patterns")
def _compiled(
    solution: Solution,
    blocks: list[tuple[Any, Any]],
    lower: Any,
    upper: Any,
    patterns: tuple[Pattern | None, ...],
) -> LinprogResult:
    x = solution.x
    # Bad entries are zeroed, and failures are constants, so that neither can reach a gradient.
    slack, con = (
        b - matvec(pattern, jnp.where(jnp.isfinite(entries), entries, 0), x)
        for (entries, b), pattern in zip(blocks, patterns, strict=True)
    )
    residuals = [
        jnp.where(solution.success & jnp.isfinite(residual), residual, lax.stop_gradient(residual))
        for residual in (slack, con, x - lower, upper - x)
    ]
    return LinprogResult(solution, *_with_marginals(solution, *residuals))


def _on_host(
    solution: Solution,
    blocks: list[tuple[Any, Any]],
    lower: Any,
    upper: Any,
    patterns: tuple[Pattern | None, ...],
) -> LinprogResult:
    """The same for concrete numbers, so that a new shape has nothing to compile."""
    found: Any = on_host(solution)
    x = found.x
    with np.errstate(all="ignore"):
        blocks, lower, upper = jax.tree.map(
            lambda leaf: np.asarray(leaf, x.dtype), (blocks, lower, upper)
        )
        slack, con = (
            b - (HostMatrix(np.where(np.isfinite(entries), entries, 0), pattern) @ x[:, None])[:, 0]
            for (entries, b), pattern in zip(blocks, patterns, strict=True)
        )
        constraints = _with_marginals(found, slack, con, x - lower, upper - x)
    return LinprogResult(solution, *on_device(constraints))


def _with_marginals(
    solution: Solution, slack: Any, con: Any, above: Any, below: Any
) -> tuple[Constraints, ...]:
    reduced, xp = solution.reduced_costs, namespace(solution.reduced_costs)
    return (
        Constraints(slack, solution.row_duals[: slack.size]),
        Constraints(con, solution.row_duals[slack.size :]),
        Constraints(above, xp.where(reduced > 0, reduced, 0)),
        Constraints(below, xp.where(reduced < 0, reduced, 0)),
    )
