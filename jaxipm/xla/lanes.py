"""Reductions, choices and row gathers on arrays of shape (size, lanes)."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.xla.packing import stored
from jaxipm.xla.tracing import is_for_xla

T = TypeVar("T")

# XLA vectorises its loops over the lanes from this many on.
VECTOR_LANES = 32
# A reduction over more rows than this first folds them, this many into one.
_LONGEST_REDUCTION, _FOLD = 32, 8
# On a GPU each array of a reduction takes 8 KB of shared memory, and a kernel may have 48.
_MOST_REDUCED = 5

# From JAX 0.12 on, a loop without library calls is one kernel. Before, each pass met the runtime.
JOINS_LOOPS = jax.__version_info__ >= (0, 12)
_STEP_COST = 100 if JOINS_LOOPS else 1000
# An accelerator launches a few kernels in each pass.
_LAUNCH_COST = 12_500

_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


class Layout(NamedTuple):
    """How many problems are solved side by side, and where."""

    lanes: int
    on_cpu: bool

    @property
    def term_cost(self) -> float:
        """Nanoseconds for one gathered multiply-and-add in all the lanes, fitted to XLA on x86."""
        return 2.5 + 0.5 * self.lanes

    @property
    def step_cost(self) -> float:
        """Nanoseconds for one pass of a loop, beside its work."""
        return _STEP_COST if self.on_cpu else _LAUNCH_COST


def total(terms: Array) -> Array:
    """The sum in each lane."""
    return reduce_rows([terms])[0]


def largest(terms: Array) -> Array:
    """The maximum of zero and the terms in each lane."""
    return reduce_rows(largests=[terms])[0]


def reduce_rows(totals: Sequence[Array] = (), largests: Sequence[Array] = ()) -> Sequence[Array]:
    """`total` of some arrays, then `largest` of others, compiled as one loop."""
    shape = np.broadcast_shapes(*(term.shape for term in (*totals, *largests)))
    totals, largests = ([jnp.broadcast_to(x, shape) for x in own] for own in (totals, largests))
    if is_for_xla() or not shape[0]:
        return _in_one_reduction(totals, largests)
    maxima = (lax.max(lax.reduce_max(term, (0,)), term.dtype.type(0)) for term in largests)
    return [*(lax.reduce_sum(term, (0,)) for term in totals), *maxima]


def _in_one_reduction(totals: Sequence[Array], largests: Sequence[Array]) -> Sequence[Array]:
    terms = [*totals, *largests]
    shape = terms[0].shape
    if len(terms) > _MOST_REDUCED:
        room = max(_MOST_REDUCED - len(totals), 0)
        first = _in_one_reduction(totals[:_MOST_REDUCED], largests[:room])
        return [*first, *_in_one_reduction(totals[_MOST_REDUCED:], largests[room:])]
    if len(terms) == 1:
        # XLA hands a lone reduction to a library that is up to ten times slower here.
        return _in_one_reduction(totals, [*largests, jnp.zeros_like(terms[0])])[:1]
    steps = [lax.add] * len(totals) + [lax.max] * len(largests)
    zeros = [term.dtype.type(0) for term in terms]

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [step(a, b) for step, a, b in zip(steps, left, right, strict=True)]

    # XLA reduces one lane at a time, but vectorises a reduction over a few long slices.
    if len(terms[0]) > _LONGEST_REDUCTION:
        whole = shape[0] - shape[0] % _FOLD
        heads = [term[:whole].reshape(_FOLD, -1, *shape[1:]) for term in terms]
        folded = stored(lax.reduce(heads, zeros, combine, (0,)))
        terms = [
            lax.concatenate([head, term[whole:]], 0)
            for head, term in zip(folded, terms, strict=True)
        ]
    return lax.reduce(terms, zeros, combine, (0,))


def choose(mask: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over the lanes of two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(mask, a, b), if_true, if_false)


def first_that_applies(cases: Sequence[tuple[Array, Any]], otherwise: Array | int) -> Array:
    """In each lane, the integer of the first case whose condition holds."""
    result = np.int32(otherwise) if isinstance(otherwise, int) else otherwise
    for applies, value in reversed(cases):
        result = jnp.where(applies, np.int32(value) if isinstance(value, int) else value, result)
    return result  # type: ignore[return-value]


def take(array: Array, rows: Array | np.ndarray) -> Array:
    """`array[rows]` for valid indices. XLA clamps each all the same, but an unsigned one once."""
    rows = rows.astype(np.uint32)
    trailing = tuple(range(rows.ndim, rows.ndim + array.ndim - 1))
    numbers = lax.GatherDimensionNumbers(trailing, (0,), (0,))
    return lax.gather(array, rows[..., None], numbers, (1, *array.shape[1:]), mode=_IN_BOUNDS)


def add_at(array: Array, rows: Array | np.ndarray, updates: Array) -> Array:
    """`array.at[rows].add(updates)` for a vector of indices. Those past the end are skipped."""
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    return lax.scatter_add(array, rows[:, None], updates, numbers, mode="drop")


def put(array: Array, rows: Array, values: Array) -> Array:
    """`array.at[rows].set(values)`, skipping indices past the end."""
    return array.at[rows].set(values, mode="drop", wrap_negative_indices=False)


def running_count(mask: Array) -> Array:
    """The cumulative sum of a mask. A short one compiles faster as a masked sum for each entry."""
    if len(mask) > VECTOR_LANES:
        return jnp.cumsum(mask, dtype=np.int32)
    return (np.tri(len(mask), dtype=bool) & mask).sum(axis=1, dtype=np.int32)


def stack_rows(*blocks: Array) -> Array:
    """Concatenate blocks, some of which may be shared by all lanes."""
    shape = np.broadcast_shapes(*(block.shape[1:] for block in blocks))
    return jnp.concatenate([jnp.broadcast_to(block, (len(block), *shape)) for block in blocks])
