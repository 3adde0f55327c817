"""Store several arrays as one, since XLA compiles and launches a loop for each array it stores."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.xla.tracing import is_for_xla

T = TypeVar("T")

# XLA joins up to this many arrays in one loop.
_MOST_JOINED = 8


def stored(values: T) -> T:
    """Have XLA compute arrays once, where it would repeat the work in each loop that reads them."""
    return lax.optimization_barrier(values) if is_for_xla() else values


def together(values: T) -> T:
    """The same for a pytree of arrays with the lanes last, computed eight to a loop.

    Masks and integers of 32 bits pass through float64, which holds them exactly.
    """
    leaves, tree = jax.tree.flatten(values)
    lanes = max(leaf.shape[-1] for leaf in leaves)
    return jax.tree.unflatten(tree, _unpacked(stored(_packed(leaves, leaves, lanes)), leaves))


def _packed(leaves: Sequence[Array], like: Sequence[Any], lanes: int) -> list[Array]:
    """Arrays from which `_unpacked` gives these, in all the lanes and with the dtypes of `like`."""
    if is_for_xla():
        return _joined(leaves, lanes)
    return [
        jnp.broadcast_to(lax.convert_element_type(leaf, own.dtype), (*leaf.shape[:-1], lanes))
        for leaf, own in zip(leaves, like, strict=True)
    ]


def _joined(leaves: Sequence[Array], lanes: int) -> list[Array]:
    """Tables of shape (rows, lanes) that hold these arrays."""

    def rows(leaf: Array) -> Array:
        table = lax.reshape(
            lax.convert_element_type(leaf, np.float64), (math.prod(leaf.shape[:-1]), leaf.shape[-1])
        )
        return lax.broadcast_in_dim(table, (len(table), lanes), (0, 1))

    groups = (leaves[k : k + _MOST_JOINED] for k in range(0, len(leaves), _MOST_JOINED))
    return [lax.concatenate([rows(leaf) for leaf in group], 0) for group in groups]


def _unpacked(tables: list[Array], like: Sequence[Any]) -> list[Array]:
    """The inverse of `_packed`, for arrays with the dtypes and leading axes of `like`."""
    if not is_for_xla():
        return tables
    leaves = []
    for index, leaf in enumerate(like):
        table = tables[index // _MOST_JOINED]
        start = sum(
            math.prod(other.shape[:-1]) for other in like[index - index % _MOST_JOINED : index]
        )
        rows = lax.slice_in_dim(table, start, start + math.prod(leaf.shape[:-1]))
        leaves.append(
            lax.convert_element_type(
                lax.reshape(rows, (*leaf.shape[:-1], table.shape[1])), leaf.dtype
            )
        )
    return leaves


class Table:
    """Pytrees like `example` as rows of one array of floats, with one row for each problem."""

    def __init__(self, example: Any) -> None:
        self._leaves, self._tree = jax.tree.flatten(example)
        # Vectors go first, so that they are stored together.
        self._order = sorted(range(len(self._leaves)), key=lambda k: -self._leaves[k].ndim)
        self.blank = np.concatenate([np.zeros(0), *(self._leaves[k].ravel() for k in self._order)])

    def blanks(self, count: int) -> Array:
        """Shape (count, width), with `example` in each row."""
        return jnp.broadcast_to(self.blank, (count, self.blank.size))

    def rows(self, values: Any, lanes: int) -> list[Array]:
        """Blocks that add up to shape (width, lanes), for a pytree with the lanes last."""
        leaves = jax.tree.leaves(values)
        return stored(_joined([leaves[k] for k in self._order], lanes))

    def from_lanes(self, table: Array) -> Any:
        """The pytree in an array of shape (width, lanes), with the lanes last."""
        return self._read(table, 0, lambda shape: (*shape, table.shape[1]))

    def from_batch(self, table: Array) -> Any:
        """The pytree in an array of shape (count, width), with the batch first."""
        return self._read(table, 1, lambda shape: (len(table), *shape))

    def _read(self, table: Array, axis: int, shaped: Callable[[Any], Any]) -> Any:
        found, start = list(self._leaves), 0
        for k in self._order:
            like = self._leaves[k]
            part = lax.slice_in_dim(table, start, start + like.size, axis=axis)
            found[k], start = part.reshape(shaped(like.shape)).astype(like.dtype), start + like.size
        return jax.tree.unflatten(self._tree, found)


def repeat(step: Callable[[T], tuple[T, Array]], state: T, first: Array | bool = True) -> T:
    """`lax.while_loop` with the scalars of all lanes packed. `step` also says whether to go on."""
    leaves, tree = jax.tree.flatten(state)
    is_scalar = [leaf.ndim == 1 for leaf in leaves]
    scalars = [leaf for leaf in leaves if leaf.ndim == 1]

    def packed(state: T) -> tuple[list[Array], list[Array]]:
        leaves = jax.tree.leaves(state)
        tables = _packed([leaf for leaf in leaves if leaf.ndim == 1], scalars, len(scalars[0]))
        return tables, [leaf for leaf in leaves if leaf.ndim != 1]

    def unpacked(tables: list[Array], vectors: list[Array]) -> T:
        sources = {True: iter(_unpacked(tables, scalars)), False: iter(vectors)}
        return jax.tree.unflatten(tree, [next(sources[kind]) for kind in is_scalar])

    def body(carry: Any) -> Any:
        state, again = step(unpacked(*carry[0]))
        return packed(state), again

    return unpacked(
        *lax.while_loop(lambda carry: carry[1], body, (packed(state), jnp.asarray(first)))[0]
    )


def in_one_loop(function: Callable[..., T], arguments: Any, blank: T) -> T:
    """`function(*arguments)` as a loop of one pass, whose result has the types of `blank`.

    On a CPU, XLA compiles a loop without library calls as one kernel, with no runtime between its
    steps. The barriers keep it from moving anything out of the loop.
    """

    def only_pass(carry: tuple[Array, T]) -> tuple[Array, T]:
        first, own = stored((carry[0], arguments))
        result = jax.tree.map(lambda new, old: new.astype(old.dtype), function(*own), blank)
        return ~first, result

    return lax.while_loop(lambda carry: carry[0], only_pass, (stored(jnp.bool_(True)), blank))[1]
