"""Read a user's problem into the engine's numbers, and find what is static about it."""

from typing import Any

import jax
import numpy as np

from jaxipm.engine import Problem
from jaxipm.linalg.matrix import HostMatrix
from jaxipm.problem.arrays import is_traced
from jaxipm.problem.canonical import Stored, canonical_terms
from jaxipm.problem.equilibration import equilibrate
from jaxipm.problem.lp import (
    LP,
    known_column_sides,
    known_row_sides,
    leaf_shapes,
    stored_matrix,
    stored_quadratic,
    working_dtype,
)
from jaxipm.problem.scaling import Interval
from jaxipm.problem.snapshot import snapshot, snapshot_in_place
from jaxipm.problem.structure import Sides, Structure, finite_and_apart, opened


def translate(lp: LP) -> tuple[Problem, Structure]:
    """One problem in its dtype. An empty one gets a free row, or a fixed column."""
    for name, shape, rank in leaf_shapes(lp):
        if len(shape) != rank:
            raise ValueError(
                f"solve takes one problem, but {name} has shape {shape}. "
                "For a batch, use jax.vmap or solve_batch."
            )
    dtype, (m, n) = working_dtype(lp), (len(lp.row_lower), len(lp.c))

    def interval(lower: Any, upper: Any, known: Sides | None) -> tuple[Interval, Sides]:
        first = snapshot(lower, dtype)
        both = (
            (first, first)
            if upper is lower
            else (opened(first, -1), opened(snapshot(upper, dtype), 1))
        )
        sides = known or Sides.of(*both)
        if is_traced(jax.tree.leaves(lp)) and not is_traced(both):  # They are compiled in anyway.
            sides = sides.within(finite_and_apart(*both))
        return Interval(*both), sides

    def stored(entries: Any, pattern: Any) -> Stored:
        return Stored(snapshot(entries, dtype), pattern)

    zero, (entries, pattern, ridge) = np.zeros(1, dtype), stored_quadratic(lp)
    rows, row_sides = interval(
        *(
            (lp.row_lower, lp.row_upper, known_row_sides(lp))
            if m
            else (zero - np.inf, zero + np.inf, None)
        )
    )
    columns, column_sides = interval(
        *((lp.lower, lp.upper, known_column_sides(lp)) if n else (zero, zero, None))
    )
    shape = m or 1, n or 1
    A, couplings, ridge = canonical_terms(
        stored(*stored_matrix(lp)) if m and n else stored(np.zeros(shape), None),
        stored(entries, pattern) if n and entries is not None else None,
        snapshot(ridge, dtype) if n and ridge is not None else None,
    )
    c, offset = snapshot_in_place(lp.c if n else zero, dtype), snapshot_in_place(lp.offset, dtype)
    problem = Problem(c, A.entries, rows, columns, offset, _factors(A), ridge)  # type: ignore[arg-type]
    structure = Structure(shape, A.pattern, row_sides, column_sides)
    if couplings is None:
        return problem, structure
    return (
        problem._replace(couplings=couplings.entries),  # type: ignore[arg-type]
        structure._replace(couplings=couplings.pattern, side=False),
    )


def _factors(A: Stored) -> np.ndarray | None:
    """A concrete matrix is equilibrated here, which saves compiling the loops that would do it."""
    if is_traced(A.entries) or not A.entries.size:
        return None
    least = np.finfo(A.entries.dtype).tiny
    with np.errstate(all="ignore"):
        factors = equilibrate(HostMatrix(np.asarray(A.entries, float), A.pattern))[:, 0]
    return np.clip(factors, least, 1 / least).astype(A.entries.dtype)
