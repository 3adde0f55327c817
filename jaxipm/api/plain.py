"""A plain call: one concrete problem, outside every transformation. It starts on NumPy.

Tracing is then most of the wait, so small problems share one trace. They are padded with free rows
and with columns fixed at zero, which add no pairs, and all that depends on their shape stays here.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxipm.api.task import Task, negated, solution_of
from jaxipm.engine import Engine, Options, Problem
from jaxipm.interpreter import Tiered
from jaxipm.linalg.pattern import Pattern
from jaxipm.problem.arrays import is_traced
from jaxipm.problem.scaling import Interval
from jaxipm.problem.structure import Extent, Sides, Structure
from jaxipm.solution import Solution
from jaxipm.xla.tracing import is_inside_jit

T = TypeVar("T")

# Textbook problems fit, and a solve still takes about as long as checking its arguments.
_SHAPE = (32, 64)
_ANY_SIDES = Sides(Extent.SOME, Extent.SOME, Extent.SOME)
_PADDED = Structure(_SHAPE, None, _ANY_SIDES, _ANY_SIDES)
# No problem that fits needs this many bytes. A lower limit is put to the problem itself.
_AMPLE_MEMORY = 1e8
# A method that may take more steps than this repays a program of its own.
_MOST_STEPS = 10_000
# A compiled transfer saves a tenth of a small call. About this many repay compiling it.
_FEW_TRANSFERS = 32


def is_plain(values: Any) -> bool:
    """Whether the host can read this pytree, and return results without regard to their place."""
    leaves = jax.tree.leaves(values)
    if is_traced(leaves) or any(map(_has_a_place, leaves)):
        return False
    return jax.sharding.get_abstract_mesh().empty and not is_inside_jit()


def _has_a_place(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array):
        return False
    return leaf.committed or any(device.platform != "cpu" for device in leaf.devices())


def on_host(values: T) -> T:
    """`jax.device_get` for a pytree that `is_plain`, without its work for each leaf."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, values)


def on_device(values: T) -> T:
    """`jax.device_put` for a pytree of results. It is compiled for types that keep coming back."""
    leaves, tree = jax.tree.flatten(values)
    count = next(_transfers(tuple((leaf.shape, leaf.dtype) for leaf in leaves)))
    is_usual = count >= _FEW_TRANSFERS and not isinstance(leaves[0], jax.Array)
    return jax.tree.unflatten(tree, (_compiled_transfer if is_usual else jax.device_put)(leaves))


_compiled_transfer = jax.jit(jax.device_put)


@functools.lru_cache
def _transfers(types: tuple[Any, ...]) -> Iterator[int]:
    return itertools.count()


def solve_plainly(problem: Problem, options: Options, task: Task) -> Solution:
    """What `solution_of` gives, as JAX arrays."""
    problem, options = on_host((problem, options))
    if not _is_small(options, task.engine):
        return on_device(_tiered(1)(problem, options, task))
    if task.maximize:
        problem, options = negated(problem, options)
    structure, history = task.engine.structure, task.engine.history
    # The default length of a history can depend on the shape. Its next power of two seldom does.
    length = history and 1 << (history - 1).bit_length()
    engine = Engine(_PADDED._replace(side=structure.eliminates_columns), length, _AMPLE_MEMORY)
    found = _tiered(0)(
        _padded(problem, structure),
        _padded_start(options),
        Task(engine, _SHAPE, False, task.vertex),
    )
    return on_device(_trimmed(on_host(found), task))


@functools.cache
def _tiered(optimisation: int) -> Tiered:
    """A small problem gains nothing from XLA's optimisations, and no problem from the last two."""
    flags = {"xla_backend_optimization_level": optimisation}
    return Tiered(solution_of, [2], flags if jax.default_backend() == "cpu" else None)


def _is_small(options: Options, engine: Engine) -> bool:
    structure, steps = engine.structure, options.method._default_max_iter
    most_steps = steps(_PADDED.most_pairs)
    return (
        all(size <= most for size, most in zip(structure.shape, _SHAPE, strict=True))
        and engine.memory_limit >= _AMPLE_MEMORY
        and most_steps <= _MOST_STEPS
        # A warm start gets a share of the default limit, which the padding must not change.
        and (options.warm_start is None or most_steps == steps(structure.most_pairs))
    )


def _padded(problem: Problem, structure: Structure) -> Problem:
    (m, n), own_columns, dtype = _SHAPE, len(problem.c), problem.c.dtype

    def matrix(entries: Any, pattern: Pattern | None, shape: tuple[int, int]) -> Any:
        dense = np.zeros(shape, dtype)
        dense[(pattern.rows, pattern.columns) if pattern else tuple(map(slice, entries.shape))] = (
            entries
        )
        return dense

    factors = np.ones(0, dtype) if problem.factors is None else problem.factors
    return Problem(
        _filled(problem.c, n),
        matrix(problem.entries, structure.pattern, _SHAPE),
        Interval(_filled(problem.rows.lower, m, -np.inf), _filled(problem.rows.upper, m, np.inf)),
        Interval(*(_filled(side, n) for side in problem.columns)),
        problem.offset,
        np.append(_filled(factors[:own_columns], n, 1), _filled(factors[own_columns:], m, 1)),  # type: ignore[arg-type]
        None if problem.ridge is None else _filled(problem.ridge, n),
        None
        if problem.couplings is None
        else matrix(problem.couplings, structure.couplings, (n, n)),
    )


def _padded_start(options: Options) -> Options:
    if options.warm_start is None:
        return options
    (m, n), (x, y, reduced_costs) = _SHAPE, options.warm_start
    return options._replace(warm_start=(_filled(x, n), _filled(y, m), _filled(reduced_costs, n)))


def _filled(vector: Any, size: int, value: float = 0) -> Any:
    filled = np.full(size, value, vector.dtype)
    filled[: len(vector)] = vector
    return filled


def _trimmed(found: Solution, task: Task) -> Solution:
    (m, n), sign, history = task.shape, -1 if task.maximize else 1, found.history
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
        history=jax.tree.map(lambda column: column[: task.engine.history], history),
    )
