"""Solve small concrete LPs of any shape with one program that is quick to compile.

Such a solve takes milliseconds, and compiling it takes seconds. So the LP is padded with free rows
and with columns fixed at zero, which add no pairs, and all that depends on its shape stays on the
host.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxipm.engine import Engine, Equilibrated, Options, Problem
from jaxipm.linalg.pattern import Pattern
from jaxipm.problem.arrays import is_traced
from jaxipm.problem.scaling import Interval
from jaxipm.problem.structure import Extent, Sides, Structure
from jaxipm.solution import Solution

# Textbook problems fit, and a solve still takes about as long as checking its arguments.
_SHAPE = (32, 64)
_ANY_SIDES = Sides(Extent.SOME, Extent.SOME, Extent.SOME)
_PADDED = Structure(_SHAPE, None, _ANY_SIDES, _ANY_SIDES)
# No LP that fits needs this many bytes, dense or sparse. A lower limit is put to the LP itself.
_AMPLE_MEMORY = 1e8
# A method that may take more steps than this repays a program of its own.
_MOST_STEPS = 10_000
_QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0}


def runs_at_once(values: Any) -> bool:
    """Whether the host can read this pytree, and return results without regard to their place."""
    leaves = jax.tree.leaves(values)
    if is_traced(leaves) or any(getattr(leaf, "committed", False) for leaf in leaves):
        return False
    # Inside somebody's `jit`, even an operation on a constant gives a tracer.
    return jax.sharding.get_abstract_mesh().empty and not is_traced(jax.device_put(np.int32(0)))


def is_small(problem: Problem, options: Options, engine: Engine) -> bool:
    """Whether `solve_small` applies."""
    structure, steps = engine.structure, options.method._default_max_iter
    most_steps = steps(_PADDED.most_pairs)
    return (
        all(size <= most for size, most in zip(structure.shape, _SHAPE, strict=True))
        and engine.memory_limit >= _AMPLE_MEMORY
        and most_steps <= _MOST_STEPS
        # A warm start gets a share of the default limit, which the padding must not change.
        and (options.warm_start is None or most_steps == steps(structure.most_pairs))
        and runs_at_once((problem, options))
    )


def solve_small(
    solver: Callable[..., Solution],
    problem: Problem,
    options: Options,
    engine: Engine,
    maximize: bool,
    vertex: bool,
) -> Solution:
    """What `solver` gives for the other arguments, by way of a padded minimisation."""
    sign = -1 if maximize else 1
    # The default length of a history can depend on the shape. Its next power of two seldom does.
    length = engine.history and 1 << (engine.history - 1).bit_length()
    found = _quick_to_compile(solver)(
        _padded(jax.device_get(problem), engine.structure.pattern, sign),
        _padded_start(options, sign),
        Engine(_PADDED, length, _AMPLE_MEMORY),
        False,
        vertex,
    )
    return jax.device_put(_trimmed(jax.device_get(found), engine, sign))


@functools.cache
def _quick_to_compile(solver: Callable[..., Solution]) -> Callable[..., Solution]:
    flags = _QUICK_TO_COMPILE if jax.default_backend() == "cpu" else None
    return jax.jit(solver, static_argnums=(2, 3, 4), compiler_options=flags)


def _padded(problem: Problem, pattern: Pattern | None, sign: int) -> Problem:
    (m, n), own_columns, dtype = _SHAPE, len(problem.c), problem.c.dtype

    def matrix(entries: Any) -> Any:
        dense = np.zeros(_SHAPE, dtype)
        block = slice(len(problem.rows.lower)), slice(own_columns)
        dense[(pattern.rows, pattern.columns) if pattern else block] = entries
        return dense

    scaled, factors = problem.equilibrated or (problem.entries, np.ones(0, dtype))
    both = _filled(factors[:own_columns], n, 1), _filled(factors[own_columns:], m, 1)
    return Problem(
        _filled(sign * problem.c, n),
        matrix(problem.entries),
        Interval(_filled(problem.rows.lower, m, -np.inf), _filled(problem.rows.upper, m, np.inf)),
        Interval(*(_filled(side, n) for side in problem.columns)),
        sign * problem.offset,
        Equilibrated(matrix(scaled), np.concatenate(both)),  # type: ignore[arg-type]
    )


def _padded_start(options: Options, sign: int) -> Options:
    if options.warm_start is None:
        return options
    (m, n), (x, y, reduced_costs) = _SHAPE, jax.device_get(options.warm_start)
    return options._replace(
        warm_start=(_filled(x, n), _filled(sign * y, m), _filled(sign * reduced_costs, n))
    )


def _filled(vector: Any, size: int, value: float = 0) -> Any:
    filled = np.full(size, value, vector.dtype)
    filled[: len(vector)] = vector
    return filled


def _trimmed(found: Solution, engine: Engine, sign: int) -> Solution:
    (m, n), history = engine.structure.shape, found.history
    if history is not None:
        history = history._replace(objective=sign * history.objective)
    return dataclasses.replace(
        found,
        x=found.x[:n],
        objective=sign * found.objective,
        row_duals=sign * found.row_duals[:m],
        reduced_costs=sign * found.reduced_costs[:n],
        primal_ray=found.primal_ray[:n],
        dual_ray=found.dual_ray[:m],
        history=jax.tree.map(lambda column: column[: engine.history], history),
    )
