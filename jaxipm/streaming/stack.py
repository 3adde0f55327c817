"""A batch of problems as arguments of one compiled function, with its structure kept static.

`jit` would hide which bounds exist and where A is zero. A closure would keep that, but compile
again for new numbers. So the structure is read here, on the host, and declared again inside.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.dtypes import canonicalize_dtype
from jax.sharding import AbstractMesh

from jaxipm.api.solve import check_options, solve, solve_from
from jaxipm.problem.arrays import AnyArray, cast, is_traced, namespace
from jaxipm.problem.canonical import Stored, canonical_matrix, split_diagonal
from jaxipm.problem.lp import (
    LP,
    QP,
    declare_column_sides,
    declare_row_sides,
    leaf_shapes,
    stored_matrix,
    stored_quadratic,
    with_quadratic,
    working_dtype,
)
from jaxipm.problem.snapshot import snapshot, snapshot_in_place
from jaxipm.problem.structure import Sides, finite_and_apart
from jaxipm.solution import Solution

# Bounds are read this many numbers at a time, so that a memory map is never copied whole.
_BLOCK_SIZE = 2**17
# Where the inequalities lie is noted only this roughly, so that it seldom causes a compilation.
_GRAINS, _LEAST_GRAIN = 8, 16


class Layout(NamedTuple):
    """The static half of a batch. `tree` is the shape of (problem, warm start, other options)."""

    tree: Any
    is_batched: tuple[bool, ...]
    rows: Sides
    columns: Sides
    static_options: tuple[tuple[str, Any], ...]

    def solve_one(self, own: list[Any], shared: list[Any]) -> Solution:
        """After its leaves, either list may have a dictionary of further options."""
        sources = {True: iter(own), False: iter(shared)}
        leaves = [next(sources[is_batched]) for is_batched in self.is_batched]
        lp, warm_start, options = jax.tree.unflatten(self.tree, leaves)
        declare_row_sides(lp, self.rows)
        declare_column_sides(lp, self.columns)
        options = {"warm_start": warm_start, **options, **dict(self.static_options)}
        for further in (*sources[True], *sources[False]):
            options |= further
        return (solve_from if "anchors" in options else solve)(lp, **options)


@dataclasses.dataclass(frozen=True)
class Stack:
    """The arrays that have a batch axis, those that are shared, and the type of one solution."""

    batched: list[Any]
    shared: list[Any]
    layout: Layout
    result: Solution

    @property
    def size(self) -> int:
        return len(self.batched[0])

    @property
    def lps(self) -> LP:
        """The problems, with any shared matrix in its canonical form."""
        sources = {True: iter(self.batched), False: iter(self.shared)}
        leaves = [next(sources[is_batched]) for is_batched in self.layout.is_batched]
        return jax.tree.unflatten(self.layout.tree, leaves)[0]

    @property
    def is_traced(self) -> bool:
        return is_traced([self.batched, self.shared])

    def detached(self) -> "Stack":
        """With its own copy of each NumPy array, for a call that returns before they are read."""

        def own(leaf: Any) -> Any:
            return snapshot_in_place(leaf, leaf.dtype) if hasattr(leaf, "dtype") else leaf

        batched, shared = jax.tree.map(own, (self.batched, self.shared))
        return dataclasses.replace(self, batched=batched, shared=shared)


def stack(lps: LP, options: dict[str, Any]) -> Stack:
    """Split a batch into numbers and structure. A wrong shape or option raises as in `solve`."""
    options = dict(options)
    warm_start = _guess(options.pop("warm_start", None))
    settings = check_options(**options)
    if "kernel" in options:
        options["kernel"] = settings.kernel
    static = ["history", "vertex", "memory_limit"]
    if options.get("history"):
        static.append("max_iter")
    static_options = tuple((key, _hashable(options.pop(key))) for key in static if key in options)

    lps = _canonical(lps)
    leaves, tree = jax.tree.flatten((lps, warm_start, options))
    is_batched = _batched_leaves(lps, warm_start)
    is_batched += (False,) * (len(leaves) - len(is_batched))
    batched = [leaf for leaf, flag in zip(leaves, is_batched, strict=True) if flag]
    shared = [leaf for leaf, flag in zip(leaves, is_batched, strict=True) if not flag]
    dtype = working_dtype(lps)
    rows, columns = _sides(lps.row_lower, lps.row_upper, dtype), _sides(lps.lower, lps.upper, dtype)
    layout = Layout(tree, is_batched, rows, columns, static_options)

    one = [
        jax.ShapeDtypeStruct((1, *leaf.shape[1:]), canonicalize_dtype(leaf.dtype))
        for leaf in batched
    ]
    result = solve_stacked.eval_shape(one, shared, layout=layout, mesh=None)
    result = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), result)
    return Stack(batched, shared, layout, result)


@functools.partial(jax.jit, static_argnames=("layout", "mesh"))
def solve_stacked(
    batched: list[Any], shared: list[Any], *, layout: Layout, mesh: AbstractMesh | None
) -> Solution:
    """Solve them all. With a mesh, each device solves an equal share on its own."""
    solve_all = jax.vmap(layout.solve_one, in_axes=(0, None))
    if mesh is not None:
        spread = jax.P(mesh.axis_names)
        solve_all = jax.shard_map(
            solve_all, mesh=mesh, in_specs=(spread, jax.P()), out_specs=spread
        )
    return solve_all(batched, shared)


def _arrays(lps: LP) -> list[tuple[str, tuple[int, ...], bool]]:
    """The name and shape of each leaf, and whether it has a batch axis."""
    return [(name, shape, len(shape) > rank) for name, shape, rank in leaf_shapes(lps)]


def _canonical(lps: LP) -> LP:
    """`lps` with shared matrices in their fastest form, and no names to cause a compilation."""
    batched = {name for name, _, is_batched in _arrays(lps) if is_batched}
    dtype, (entries, pattern, ridge) = working_dtype(lps), stored_quadratic(lps)
    A, P = Stored(*stored_matrix(lps)), None if entries is None else Stored(entries, pattern)
    if "A" not in batched:
        A = canonical_matrix(snapshot(A.entries, dtype), A.pattern)
    if P is not None and "P" not in batched:
        P, diagonal = split_diagonal(snapshot(P.entries, dtype), P.pattern)
        if ridge is not None:
            diagonal = namespace(diagonal).broadcast_to(diagonal, ridge.shape) + ridge
        ridge = diagonal
    numbers = lps.c, A.entries, lps.row_lower, lps.row_upper, lps.lower, lps.upper, lps.offset
    plain = LP.tree_unflatten((A.pattern, lps.maximize, None, None), numbers)
    entries, pattern = P or (None, None)
    return with_quadratic(plain, entries, pattern, ridge) if isinstance(lps, QP) else plain


def _batched_leaves(lps: LP, warm_start: Solution | None) -> tuple[bool, ...]:
    """Which leaves have a batch axis. Raises unless some do, all of one length."""
    arrays = _arrays(lps)
    if warm_start is not None:
        is_batched = np.ndim(warm_start.x) > 1
        arrays += [
            ("warm_start", np.shape(leaf), is_batched) for leaf in jax.tree.leaves(warm_start)
        ]
    lengths = {name: shape[0] for name, shape, is_batched in arrays if is_batched}
    if not lengths:
        raise ValueError("no array of lps has a leading batch axis. For one problem, use solve.")
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the batch axes must have one length, but have lengths {lengths}")
    return tuple(is_batched for _, _, is_batched in arrays)


def _guess(warm_start: Any) -> Solution | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be a Solution, not {type(warm_start).__name__}")
    return dataclasses.replace(warm_start, history=None)


def _sides(lower: AnyArray, upper: AnyArray, dtype: np.dtype) -> Sides:
    """What holds for the bounds of every problem in the batch, once they are rounded to `dtype`."""

    if lower is upper:
        return Sides.of(lower, upper)
    if is_traced([lower, upper]) or not (lower.size and upper.size):
        return Sides.of(*_rounded(lower, upper, dtype))
    lower, upper = np.broadcast_arrays(*np.atleast_2d(lower, upper))
    size = lower.shape[1]
    step, parts, inequalities = max(1, _BLOCK_SIZE // size), [], np.zeros((2, size), bool)
    for start in range(0, len(lower), step):
        block = _rounded(lower[start : start + step], upper[start : start + step], dtype)
        parts.append(Sides.of(*block))
        inequalities |= [mask.any(axis=0) for mask in finite_and_apart(*block)]
    grain = max(_LEAST_GRAIN, size // _GRAINS)
    return functools.reduce(Sides.joined, parts).within(inequalities, grain)


@np.errstate(over="ignore")
def _rounded(lower: AnyArray, upper: AnyArray, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
    return cast(lower, dtype), cast(upper, dtype)


def _hashable(option: Any) -> Any:
    is_concrete_scalar = getattr(option, "shape", None) == () and not is_traced(option)
    return option.item() if is_concrete_scalar else option
