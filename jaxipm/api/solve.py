"""The public `solve`."""

from typing import Any

from jax import Array

from jaxipm.api.options import Settings
from jaxipm.api.plain import is_plain, solve_plainly
from jaxipm.api.task import Task, compiled, solution_from
from jaxipm.api.translation import translate
from jaxipm.engine import Engine, Options, Problem
from jaxipm.engine.transfer import Anchors
from jaxipm.ipm.method import Method
from jaxipm.kernels import Kernel
from jaxipm.problem.lp import LP, stored_quadratic
from jaxipm.solution import Solution

_DEFAULTS = Settings()


def solve(
    lp: LP,
    *,
    method: Method = _DEFAULTS.method,
    kernel: Kernel = _DEFAULTS.kernel,
    tol: float | Array | None = None,
    max_iter: int | Array | None = None,
    smoothing: float | Array | None = None,
    warm_start: Any = None,
    history: bool = False,
    vertex: bool = False,
    memory_limit: float = _DEFAULTS.memory_limit,
) -> Solution:
    """Solve one `LP` or `QP`. It works under `jit`, `vmap` and `grad`.

    Args:
        lp: the problem.
        method: `PredictorCorrector()`, or `PathFollowing(...)` for the paper's Algorithm 1.
        kernel: a kernel from `jaxipm.kernels`, or a `jnp` function psi.
        tol: the relative error to reach. The default is 1e-8 in float64 and 1e-4 in float32.
        max_iter: the most iterations to take. The default depends on the method.
        smoothing: if given, return the point of the central path where the product of each slack
            and its dual is this number. Unlike the optimum, it moves smoothly with the costs.
        warm_start: the solution of a similar problem of the same shape.
        history: record every iteration in `Solution.history`.
        vertex: return an extreme point of the optimal set, with exact zeros. Not for a QP.
        memory_limit: refuse, with `MemoryError`, a problem whose factorisation needs more bytes.

    Raises:
        ValueError, TypeError: for a wrong shape, type or option. Bad numbers in the problem give
            the status `INVALID_INPUT` instead.

    >>> solution = solve(LP(c=[1, 2], A=[[1, 1]], row_lower=1, row_upper=1))
    >>> print(solution.x.round(6), solution.row_duals.round(6), solution.success)
    [1. 0.] [1.] True
    """
    settings = Settings(
        method, kernel, tol, max_iter, smoothing, warm_start, history, vertex, memory_limit
    )
    problem, options, task = _prepared(lp, settings.checked())
    if is_plain((lp, options)):
        return solve_plainly(problem, options, task)
    return compiled(problem, options, task)


def solve_from(lp: LP, *, anchors: Anchors, choice: Array, **options: Any) -> Solution:
    """Try to answer `lp` from the solution of a related problem. The options are `solve`'s."""
    return solution_from(anchors, choice, *_prepared(lp, check_options(**options)))


def check_options(**options: Any) -> Settings:
    """Raise as `solve` would for these options, whatever the problem."""
    if unknown := sorted(options.keys() - set(Settings._fields)):
        raise TypeError(f"solve() got an unexpected keyword argument {unknown[0]!r}")
    return Settings(**options).checked()


def _prepared(lp: LP, settings: Settings) -> tuple[Problem, Options, Task]:
    if not isinstance(lp, LP):
        raise TypeError(f"lp must be a jaxipm.LP or jaxipm.QP, not {type(lp).__name__}")
    if settings.vertex and any(part is not None for part in stored_quadratic(lp)):
        raise ValueError(
            "vertex=True needs a linear objective: a QP's optimum need not be a vertex"
        )
    problem, structure = translate(lp)
    shape = len(lp.row_lower), len(lp.c)
    options = settings.for_problem(structure, shape, problem.c.dtype)
    length = int(options.max_iter) if settings.history else None
    engine = Engine(structure, length, settings.memory_limit)
    return problem, options, Task(engine, shape, lp.maximize, settings.vertex)
