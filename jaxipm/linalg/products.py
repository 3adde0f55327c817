"""A x and A'y for one problem, outside the lanes.

Under `vmap`, a plain sparse product holds one term per entry and problem, which is as much as a
copy of A for each. Here the entries are taken a block at a time, in both modes of differentiation.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.linalg.matrix import product
from jaxipm.linalg.pattern import Pattern

# A block has this many entries per row and column. Networks and transport problems fit in one.
_BLOCK_DENSITY = 2


def matvec(pattern: Pattern | None, entries: Array, x: Array) -> Array:
    """A x, for a dense A if `pattern` is None."""
    return product("mn,n->m", entries, x) if pattern is None else _by_blocks(pattern, entries, x)


def rmatvec(pattern: Pattern | None, entries: Array, y: Array) -> Array:
    """A'y."""
    if pattern is None:
        return product("mn,m->n", entries, y)
    return _by_blocks(pattern.transposed(), entries, y)


def _by_blocks(pattern: Pattern, entries: Array, x: Array) -> Array:
    def part(values: Array, rows: Array, columns: Array) -> Array:
        return jax.ops.segment_sum(values * x[columns], rows, pattern.shape[0])

    size = _BLOCK_DENSITY * sum(pattern.shape)
    first = (pattern.size - 1) % size + 1  # What is left over from whole blocks.
    triples = entries, jnp.asarray(pattern.rows), jnp.asarray(pattern.columns)
    start = part(*(array[:first] for array in triples))
    if first >= pattern.size:
        return start
    # Without the checkpoint, reverse mode would keep the gathered x of every block.
    add = jax.checkpoint(lambda total, block: (total + part(*block), None), prevent_cse=False)
    return lax.scan(add, start, [array[first:].reshape(-1, size) for array in triples])[0]
