"""How many problems to solve side by side, and the factorisation that suits them."""

import functools
import math
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxipm.batching.primitive import Batch
from jaxipm.linalg.matrix import Matrix, as_matrix
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.systems.block import BlockAnalysis, is_block_and_slacks
from jaxipm.linalg.systems.dense import DenseAnalysis, factors_across_lanes
from jaxipm.linalg.systems.kkt import KKT
from jaxipm.linalg.systems.sparse import SparseAnalysis
from jaxipm.problem.structure import Structure
from jaxipm.xla.lanes import JOINS_LOOPS, VECTOR_LANES, Layout

# Vectorised loops over the lanes are worth up to this much memory, and worth leaving half of the
# lanes empty. More lanes than that takes only leave the cache.
_MAX_BYTES = 2.5e8
# Otherwise problems go one at a time, unless the whole batch fits the cache and so needs no queue.
_CACHE_BYTES = 5e5
# About this many vectors of the length of x or y are live during a step.
_LIVE_VECTORS = 24
# Fronts with more entries than this stay in the cache only one lane at a time. If they outweigh the
# gathers too, that is the faster way.
_LARGE_FRONTS = 20_000
# An accelerator is kept busy by this much working memory. A larger batch goes through the queue,
# which gathers the few problems that need more work.
_ACCELERATOR_BYTES = 2**30
# A shared dense matrix goes the sparse way if its normal matrix has fewer terms than this. A call
# of a library's product would take longer than the gathers.
_FEW_TERMS = 4000
# Beside a dense P it stays dense. Its products are unrolled instead, up to this many terms each,
# beyond which they save no time. Either way XLA can then make one kernel of the whole iteration.
_MOST_UNROLLED = 64


def working_bytes(structure: Structure, shares_matrix: bool, filled: int) -> int:
    """About what one lane needs, if a sparse factorisation holds at least `filled` numbers."""
    (m, n), pattern = structure.shape, structure.pattern
    matrix = pattern.size if pattern else m * n
    factor = max(4 * matrix, filled) if pattern else 3 * _normal_size(structure) ** 2
    copies = (4 if pattern else 3) * (not shares_matrix)
    return 8 * (factor + _LIVE_VECTORS * (m + n) + copies * matrix)


def _normal_size(structure: Structure) -> int:
    return structure.shape[not structure.eliminates_columns]


def _has_few_terms(structure: Structure, layout: Layout) -> bool:
    terms = math.prod(structure.shape) * (_normal_size(structure) + 1) / 2
    return not structure.pattern and layout == (VECTOR_LANES, True) and terms < _FEW_TERMS


def choose_layout(
    batch: Batch, structure: Structure, shares_matrix: bool, filled: int = 0
) -> Layout:
    """A cache's worth of lanes on a CPU, and enough to fill the device on an accelerator."""
    footprint = working_bytes(structure, shares_matrix, filled)
    if not batch.on_cpu:
        return Layout(max(1, min(batch.size, _ACCELERATOR_BYTES // footprint)), False)
    vectors = Layout(VECTOR_LANES, True)
    gathers = structure.pattern or factors_across_lanes(_normal_size(structure), vectors)
    if gathers and 2 * batch.size >= VECTOR_LANES and VECTOR_LANES * footprint <= _MAX_BYTES:
        return vectors
    return Layout(batch.size if batch.size * footprint <= _CACHE_BYTES else 1, True)


@functools.lru_cache(maxsize=16)
def analyse(
    shape: tuple[int, int],
    pattern: Pattern | None,
    couplings: Pattern | None,
    eliminates_columns: bool,
    layout: Layout,
    memory_limit: float,
) -> DenseAnalysis | BlockAnalysis | SparseAnalysis:
    """The host's share of the factorisation. The result is cached."""
    if pattern is None:
        return DenseAnalysis(shape, eliminates_columns, layout, memory_limit)
    if not couplings and is_block_and_slacks(pattern.column_lengths, shape[0]):
        return BlockAnalysis(pattern, layout, memory_limit)
    return SparseAnalysis(pattern, couplings, layout, memory_limit)


class Systems:
    """Builds the systems of a batch's problems, in the layout that suits them."""

    def __init__(
        self, batch: Batch, structure: Structure, problem: Any, memory_limit: float
    ) -> None:
        """`problem` has the batch's `entries` and `couplings`."""
        self._batch, self._arrays = batch, (problem.entries, problem.couplings)
        shared = batch.is_shared(self._arrays)
        self.layout = choose_layout(batch, structure, shared)
        is_tiny = shared and _has_few_terms(structure, self.layout)
        if is_tiny and problem.couplings is None:
            structure = structure._replace(pattern=Pattern.full(structure.shape))
        self._unrolled = JOINS_LOOPS and is_tiny and max(structure.shape) <= _MOST_UNROLLED
        self._structure = structure
        side = structure.pattern is not None or structure.eliminates_columns
        static = structure.shape, structure.pattern, structure.couplings, side
        analysis = analyse(*static, self.layout, memory_limit)
        if isinstance(analysis, SparseAnalysis):  # Only now is the fill known.
            self.layout = choose_layout(batch, structure, shared, analysis.stored_entries)
            if batch.on_cpu and analysis.dense_entries > max(_LARGE_FRONTS, analysis.terms / 2):
                self.layout = Layout(1, True)
            analysis = analyse(*static, self.layout, memory_limit)
        self.bind: Callable[..., KKT] = analysis.bind

    def matrices(self, entries: Array, couplings: Array | None) -> tuple[Matrix, Matrix | None]:
        """A and P, from their entries with the lanes first."""
        A = as_matrix(entries, self._structure.pattern, self.layout, self._unrolled)
        if couplings is None:
            return A, None
        return A, as_matrix(couplings, self._structure.couplings, self.layout, self._unrolled)

    def unscaled(self) -> Callable[[Array], KKT]:
        """A map from problems' indices to the system of their matrices as given."""
        return self._batch.prepared(self._arrays, lambda own: self.bind(*self.matrices(*own)))
