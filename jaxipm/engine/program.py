"""The batched program: prepare the matrices, once if they are shared, and drain the queue."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.batching.primitive import Batch, batched_call
from jaxipm.batching.queue import Outcome, Turn, drain
from jaxipm.engine.attempt import Lanes, work_on
from jaxipm.engine.layout import Systems
from jaxipm.engine.records import (
    Kept,
    Options,
    Problem,
    Result,
    blank_kept,
    blank_progress,
    blank_result,
)
from jaxipm.engine.report import report, within_range
from jaxipm.linalg.systems.kkt import KKT
from jaxipm.problem.curvature import is_convex
from jaxipm.problem.equilibration import equilibrate, with_curvature
from jaxipm.problem.structure import Structure
from jaxipm.xla.packing import in_one_loop

# Once fewer than this share of the lanes are running, it is cheaper to set those problems aside
# and resume them with others than to keep the rest of the lanes waiting.
_QUORUM = 0.3
# For one problem with at most this many entries, XLA's runtime would take longer than the solve.
_TINY = 2048
# What is shared can be read for any problem.
_ANYONE: Any = np.zeros(1, np.int32)


class Engine(NamedTuple):
    """The static part of a solve. `history` is the length to record, or None."""

    structure: Structure
    history: int | None
    memory_limit: float

    def solve(self, problem: Problem, options: Options, wanted: Array | None = None) -> Result:
        """Solve one problem, or under `vmap` a batch. One that is not `wanted` costs nothing."""
        blank = blank_kept(self.structure, self.history)
        kept = batched_call(self, (problem, options, wanted), blank)
        return report(kept, problem, self.structure)

    def __call__(self, batch: Batch) -> Kept:
        problem, options, wanted = batch.arguments
        source = Source(batch, self, problem, options)
        quorum = max(1, round(_QUORUM * source.lanes))

        def work(turn: Turn) -> Outcome:
            least = jnp.where(turn.is_last, 1, quorum)
            return work_on(source.read(turn), turn.records, self.structure, least)

        progress = blank_progress(self.structure, options.method, self.history)
        return source.drain(work, progress, batch.each(wanted))


def in_float64(
    solve: Callable[..., Result], engine: Engine, problem: Problem, *rest: Any
) -> Result:
    """`solve(engine, problem, *rest)` in float64, with results in the problem's own type."""
    dtype = problem.c.dtype
    blank = blank_result(engine.structure.shape, engine.history, dtype)
    return batched_call(_Widened(solve, engine, dtype), (problem, *rest), blank)


class _Widened(NamedTuple):
    solve: Callable[..., Result]
    engine: Engine
    dtype: np.dtype

    def __call__(self, batch: Batch) -> Result:
        def solve(*own: Any) -> Result:
            return within_range(self.solve(self.engine, *own), self.dtype)

        structure = self.engine.structure
        if batch.on_cpu and batch.size == 1 and math.prod(structure.shape) <= _TINY:
            blank = blank_result(structure.shape, self.engine.history)
            return batch.map(lambda *own: in_one_loop(solve, own, blank))
        return batch.map(solve)


class Source:
    """The problems of a batch, read into lanes with their matrices equilibrated."""

    def __init__(self, batch: Batch, engine: Engine, problem: Problem, options: Options) -> None:
        self._batch, self._engine, self._problem, self._options = batch, engine, problem, options
        self._systems = Systems(batch, engine.structure, problem, engine.memory_limit)
        self.lanes = self._systems.layout.lanes
        # Units of its own for each ridge would cost each problem a copy of a shared matrix.
        sets_units = batch.is_shared(problem.ridge) or not batch.is_shared(problem.entries)
        arrays = (
            problem.entries,
            problem.couplings,
            problem.factors,
            problem.ridge if sets_units else None,
        )
        self._prepared, self._is_shared = (
            batch.prepared(arrays, self._prepare),
            batch.is_shared(arrays),
        )
        self._all_convex: Array | bool | None = True if problem.ridge is None else None
        if problem.ridge is not None and self._is_shared and batch.is_shared(problem.ridge):
            self._all_convex = self._convexity(_ANYONE)

    def read(self, turn: Turn) -> Lanes:
        problem, options = self._batch.lanes(
            (self._problem.vectors(), self._options), turn.problems
        )
        convex = self._convexity(turn.problems) if self._all_convex is None else self._all_convex
        return Lanes(problem, options, *self._prepared(turn.problems), convex, turn.in_use)

    def drain(self, work: Callable[[Turn], Outcome], record: Any, wanted: Array | None) -> Kept:
        """What `work` keeps of each problem. Shared factors need no place in the queue."""
        blanks, size = blank_kept(self._engine.structure, self._engine.history), self._batch.size
        kept = Kept(*drain(work, blanks, record, size, self.lanes, wanted, self._before_padding()))
        if not self._is_shared:
            return kept
        return kept._replace(
            factors=jnp.broadcast_to(self._prepared(_ANYONE)[1].T, kept.factors.shape)
        )

    def _before_padding(self) -> Array:
        """A batch is padded with NaN. Those problems can keep their blank status, invalid input."""
        problem, batch = self._problem, self._batch
        vectors = problem.c, *problem.rows, *problem.columns
        is_spoilt = jnp.isnan(sum(vector[..., 0] ** 2 for vector in vectors))
        places = jnp.arange(1, batch.size + 1, dtype=np.int32)
        return jnp.where(batch.each(is_spoilt), 0, places).max()  # type: ignore[arg-type]

    def _prepare(self, arrays: Any) -> tuple[KKT, Array]:
        entries, couplings, factors, ridge = arrays
        A, P = self._systems.matrices(entries, couplings)
        factors = equilibrate(A) if factors is None else factors.T
        if ridge is not None:
            factors = with_curvature(A, factors, ridge.T)
        P = P and P.scaled(jnp.tile(factors[: A.shape[1]], (2, 1)))
        return self._systems.bind(A.scaled(factors), P), factors

    def _convexity(self, problems: Any) -> Array:
        (kkt, factors), ridge = (
            self._prepared(problems),
            self._batch.lanes(self._problem.ridge, problems),
        )
        return is_convex(kkt, ridge * factors[: len(ridge)] ** 2, len(problems))
