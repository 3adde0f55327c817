"""Primitives that make arrays, or move their entries in a way that is known beforehand."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxipm.interpreter.graph import Graph, Shape, Type, Value, relabelled, squeezed
from jaxipm.interpreter.rules.registry import rule


def reshape(graph: Graph, x: Value, shape: Shape) -> Value:
    if x.shape == shape:
        return x
    if squeezed(x.shape) == squeezed(shape):
        return relabelled(x, shape)
    if x.fill:
        return broadcast(graph, x.fill, shape)
    return graph.step(Type(shape, x.dtype), f"{{0}}.reshape({squeezed(shape)})", x, memory="view")


def transpose(graph: Graph, x: Value, order: Sequence[int]) -> Value:
    shape = tuple(x.shape[axis] for axis in order)
    axes = kept_axes(x, order)
    if axes == tuple(sorted(axes)):
        return reshape(graph, x, shape)
    return graph.step(Type(shape, x.dtype), f"{{0}}.transpose({axes})", x, memory="view")


def broadcast(graph: Graph, x: Value, shape: Shape) -> Value:
    """Broadcast a scalar, or an array of the same rank."""
    if x.size == math.prod(shape):
        return reshape(graph, x, shape)
    x = x.fill or x
    code = f"routines.filled({squeezed(shape)}, {aligned(0, x, shape)})"
    result = graph.step(Type(shape, x.dtype), code, x)
    return result._replace(fill=x) if x.size == 1 else result


def kept_axes(x: Value, axes: Sequence[int]) -> tuple[int, ...]:
    """The numbers that these axes have at run time. Those of length 1 are left out."""
    return tuple(len(squeezed(x.shape[:axis])) for axis in axes if x.shape[axis] != 1)


def aligned(number: int, x: Value, shape: Shape) -> str:
    """Code for an operand, with the axes that NumPy needs to broadcast it to `shape`."""
    if x.shape == shape or x.size == 1:
        return f"{{{number}}}"
    own = tuple(size for size, full in zip(x.shape, shape, strict=True) if full != 1)
    needs_none = 1 not in itertools.dropwhile(lambda size: size == 1, own)
    return f"{{{number}}}" if needs_none else f"{{{number}}}.reshape({own})"


def subscript(x: Value, ranges: Sequence[range]) -> str:
    """Code for the index that picks one range from each axis."""
    parts = (
        str(r.start) if len(r) == 1 else f"{r.start}:{r.stop}:{r.step}"
        for r, size in zip(ranges, x.shape, strict=True)
        if size != 1
    )
    return ", ".join(parts)


def sliced(graph: Graph, x: Value, ranges: Sequence[range]) -> Value:
    shape = tuple(map(len, ranges))
    if shape == x.shape:
        return x
    if x.fill:
        return broadcast(graph, x.fill, shape)
    return graph.step(Type(shape, x.dtype), f"{{0}}[{subscript(x, ranges)}]", x, memory="view")


def _along(graph: Graph, x: Value, axis: int, start: int, stop: int) -> Value:
    ranges = [range(start, stop) if k == axis else range(n) for k, n in enumerate(x.shape)]
    return sliced(graph, x, ranges)


@rule("reshape", ignores="new_sizes")
def _reshape(graph: Graph, out: Type, x: Value, *, dimensions: Shape | None) -> Value:
    return reshape(graph, x if dimensions is None else transpose(graph, x, dimensions), out.shape)


@rule("squeeze", ignores="dimensions")
def _squeeze(graph: Graph, out: Type, x: Value) -> Value:
    return reshape(graph, x, out.shape)


@rule("transpose")
def _transpose(graph: Graph, out: Type, x: Value, *, permutation: Shape) -> Value:
    return transpose(graph, x, permutation)


@rule("broadcast_in_dim", ignores="shape")
def _broadcast_in_dim(graph: Graph, out: Type, x: Value, *, broadcast_dimensions: Shape) -> Value:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    if list(sizes) != sorted(sizes):
        x = transpose(graph, x, np.argsort(broadcast_dimensions).tolist())
    shape = tuple(sizes.get(axis, 1) for axis in range(len(out.shape)))
    return broadcast(graph, reshape(graph, x, shape), out.shape)


@rule("tile")
def _tile(graph: Graph, out: Type, x: Value, *, reps: Shape) -> Value:
    return graph.call(out, "np.tile", x, options=f"{tuple(reps)}")


@rule("iota", ignores="dtype shape")
def iota(graph: Graph, out: Type, *, dimension: int) -> Value:
    shape = tuple(size if axis == dimension else 1 for axis, size in enumerate(out.shape))
    line = graph.constant(np.arange(out.shape[dimension]), out.dtype, shape)
    return broadcast(graph, line, out.shape)


@rule("empty", ignores="dtype shape")
def zeros(graph: Graph, out: Type) -> Value:
    return broadcast(graph, graph.constant(0, out.dtype), out.shape)


@rule("rev")
def flip(graph: Graph, out: Type, x: Value, *, dimensions: Shape) -> Value:
    axes = kept_axes(x, dimensions)
    return graph.step(out, f"np.flip({{0}}, {axes})", x, memory="view") if axes else x


@rule("slice")
def _slice(
    graph: Graph,
    out: Type,
    x: Value,
    *,
    start_indices: Shape,
    limit_indices: Shape,
    strides: Shape | None,
) -> Value:
    ranges = map(range, start_indices, limit_indices, strides or itertools.repeat(1))
    return sliced(graph, x, list(ranges))


@rule("split")
def _split(graph: Graph, out: list[Type], x: Value, *, sizes: Shape, axis: int) -> list[Value]:
    ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return [_along(graph, x, axis, start, stop) for start, stop in ends]


@rule("unstack")
def _unstack(graph: Graph, out: list[Type], x: Value, *, axis: int) -> list[Value]:
    return [reshape(graph, _along(graph, x, axis, k, k + 1), t.shape) for k, t in enumerate(out)]


@rule("concatenate")
def _concatenate(graph: Graph, out: Type, *operands: Value, dimension: int) -> Value:
    pieces = tuple(x for x in operands if x.size)
    if len(pieces) == 1:
        return pieces[0]
    names = [f"{{{k}}}" for k in range(len(pieces))]
    if all(x.size == 1 for x in pieces):
        code = f"np.array(({', '.join(names)}), np.{out.dtype})"
    else:
        axis = len(squeezed(out.shape[:dimension]))
        new_axis = f"[{':, ' * axis}None]"
        parts = (
            n + new_axis * (x.shape[dimension] == 1) for n, x in zip(names, pieces, strict=True)
        )
        code = f"np.concatenate(({', '.join(parts)}), {axis})"
    return graph.step(out, code, *pieces)


@rule("stack")
def _stack(graph: Graph, out: Type, *operands: Value, axis: int) -> Value:
    shape = (*out.shape[:axis], 1, *out.shape[axis + 1 :])
    return _concatenate(graph, out, *(reshape(graph, x, shape) for x in operands), dimension=axis)


@rule("pad")
def _pad(
    graph: Graph, out: Type, x: Value, value: Value, *, padding_config: Sequence[Shape]
) -> Value:
    """Pad the edges that grow, then cut those that shrink."""
    shape, inside, kept = [], [], []
    for (low, high, between), own, size in zip(padding_config, x.shape, out.shape, strict=True):
        shape.append(int(size + max(-low, 0) + max(-high, 0)))
        inside.append(range(max(low, 0), shape[-1], between + 1)[:own])
        kept.append(range(max(-low, 0), max(-low, 0) + size))
    if tuple(shape) != x.shape:
        padded = broadcast(graph, value, tuple(shape))
        code = f"routines.assign({{0}}, np.s_[{subscript(padded, inside)}], {{1}})"
        x = graph.step(padded.type, code, padded, x, memory="update") if x.size else padded
    return sliced(graph, x, kept)
