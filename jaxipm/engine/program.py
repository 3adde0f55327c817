"""The batched program: prepare the matrix, once if it is shared, and drain the queue."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.batching.primitive import Batch, batched_call
from jaxipm.batching.queue import Chunk, choose_lanes, drain
from jaxipm.engine.attempt import Prepared, attempt
from jaxipm.engine.records import Options, Problem, Result, blank_result
from jaxipm.linalg.kkt import KKT, Analysis, analyse
from jaxipm.linalg.matrix import as_matrix
from jaxipm.problem.scaling import equilibrate
from jaxipm.problem.structure import Structure

# Solving the slow problems again takes at least one more chunk, and they are slower than most.
_RETRY_CHUNKS = 1.5


class Engine(NamedTuple):
    """The static part of a solve. `history` is the length to record, or None."""

    structure: Structure
    history: int | None
    memory_limit: float

    def solve(self, problem: Problem, options: Options) -> Result:
        """Solve one problem, or under `vmap` a batch."""
        blank = jax.eval_shape(lambda: self._blank(problem.c.dtype))
        return batched_call(self, (problem, options), blank)

    def analysis(self, lanes: int, on_cpu: bool) -> Analysis:
        structure = self.structure
        return analyse(
            structure.shape,
            structure.pattern,
            structure.keeps_rows,
            lanes,
            on_cpu,
            self.memory_limit,
        )

    def __call__(self, batch: Batch) -> Result:
        problem, options = batch.arguments
        lanes = choose_lanes(batch, self.structure, problem.entries)
        analysis = self.analysis(lanes, batch.on_cpu)

        def prepare(entries: Array) -> Prepared:
            matrix = equilibrate(as_matrix(entries, self.structure.pattern))
            finite = jnp.isfinite(entries).reshape(len(entries), -1).all(axis=1)
            return Prepared(matrix, KKT(matrix.A, analysis), finite)

        matrices = batch.prepared(problem.entries, prepare)
        yield_cost = _RETRY_CHUNKS * lanes**2 / batch.size if 1 < lanes < batch.size else None

        def work(chunk: Chunk) -> tuple[Result, Array]:
            vectors, settings = batch.lanes(
                (problem._replace(entries=None), options), chunk.problems
            )
            prepared = matrices(chunk.problems)
            return attempt(self.structure, chunk, vectors, settings, prepared, yield_cost)

        return drain(work, self._blank(problem.c.dtype), batch.size, lanes)

    def _blank(self, dtype: jnp.dtype) -> Result:
        return blank_result(self.structure.shape, self.history, dtype)
