"""Primitives that act on each entry alone."""

import functools
from typing import Any

import numpy as np
from jax import lax

from jaxipm.interpreter.graph import Graph, Type, Value
from jaxipm.interpreter.rules.registry import Unsupported, rule
from jaxipm.interpreter.rules.shapes import aligned, broadcast

_OPERATORS = {
    **{"add": "+", "add_any": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"},
    **{"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "shift_left": "<<"},
}
_NAMED_AS_IN_NUMPY = (
    "exp exp2 expm1 log log2 log1p sqrt cbrt floor ceil nextafter "
    "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh"
)
_CODE = {
    **{name: f"{{0}} {operator} {{1}}" for name, operator in _OPERATORS.items()},
    **{name: f"np.{name}({{0}})" for name in _NAMED_AS_IN_NUMPY.split()},
    "atan2": "np.atan2({0}, {1})",
    "nextafter": "np.nextafter({0}, {1})",
    "neg": "-{0}",
    "not": "~{0}",
    "abs": "abs({0})",
    "square": "{0} * {0}",
    "rsqrt": "1 / np.sqrt({0})",
    "logistic": "1 / (1 + np.exp(-{0}))",
    "is_finite": "np.isfinite({0})",
    "shift_right_logical": "routines.shift_right({0}, {1}, 'u')",
    "shift_right_arithmetic": "routines.shift_right({0}, {1}, 'i')",
    "div": "routines.quotient({0}, {1})",
    "rem": "routines.remainder({0}, {1})",
    "sign": "np.sign({0})",
    "max": "np.maximum({0}, {1})",
    "min": "np.minimum({0}, {1})",
}
_CODE_FOR_FLOATS = _CODE | {
    "div": "{0} / {1}",
    "rem": "np.fmod({0}, {1})",
    "sign": "np.copysign(np.sign({0}), {0})",
    "max": "routines.maximum({0}, {1})",
    "min": "routines.minimum({0}, {1})",
}
# On scalars these are several times quicker than a ufunc. They leave ties and NaN to the above.
_SHORTCUTS = {
    "max": "{0} if {0} > {1} else {1} if {1} > {0} else ",
    "min": "{0} if {0} < {1} else {1} if {1} < {0} else ",
}


def elementwise(graph: Graph, out: Type, code: str, *operands: Value) -> Value:
    """A step that broadcasts its operands. A scalar is read in place of an array filled with it."""
    operands = tuple([x.fill or x for x in operands])
    shapes = {x.shape for x in operands if x.size != 1} or {(1,) * len(out.shape)}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    code = code.format(*[aligned(k, x, shape) for k, x in enumerate(operands)])
    result = graph.step(Type(shape, out.dtype), code, *operands)
    return result if shape == out.shape else broadcast(graph, result, out.shape)


def apply(name: str, graph: Graph, out: Type, *operands: Value) -> Value:
    """One of the primitives in the tables."""
    code = (_CODE_FOR_FLOATS if operands[0].dtype.kind == "f" else _CODE)[name]
    if name in _SHORTCUTS:
        scalars = [x.fill or x for x in operands if x.fill or x.size == 1]
        if len(scalars) == len(operands):
            code = _SHORTCUTS[name] + code
        elif any(x.constant for x in scalars):  # There can be no tie between zeros.
            code = _CODE[name]
    return elementwise(graph, out, code, *operands)


for _name in _CODE:
    rule(_name)(functools.partial(apply, _name))


@rule("copy", "stop_gradient")
def _same(graph: Graph, out: Type, x: Value) -> Value:
    return x


@rule("convert_element_type", ignores="new_dtype weak_type sharding")
def convert(graph: Graph, out: Type, x: Value) -> Value:
    if x.dtype == out.dtype:
        return x
    if x.dtype.kind == "f" and out.dtype.kind in "iu":
        return elementwise(graph, out, f"routines.to_integer({{0}}, np.{out.dtype})", x)
    if x.size == 1 and out.dtype.kind not in "iu":
        return graph.step(out, f"np.{out.dtype}({{0}})", x)
    return elementwise(graph, out, f"{{0}}.astype(np.{out.dtype})", x)


@rule("bitcast_convert_type", ignores="new_dtype")
def _bitcast(graph: Graph, out: Type, x: Value) -> Value:
    if x.dtype.itemsize != out.dtype.itemsize:
        raise Unsupported("a bitcast between types of different widths")
    return graph.step(out, f"{{0}}.view(np.{out.dtype})", x, memory="view")


@rule("reduce_precision")
def _reduce_precision(
    graph: Graph, out: Type, x: Value, *, exponent_bits: int, mantissa_bits: int
) -> Value:
    code = f"routines.reduce_precision({{0}}, {exponent_bits}, {mantissa_bits})"
    return elementwise(graph, out, code, x)


@rule("round")
def _round(graph: Graph, out: Type, x: Value, *, rounding_method: Any) -> Value:
    function = {
        lax.RoundingMethod.AWAY_FROM_ZERO: "routines.round_away",
        lax.RoundingMethod.TO_NEAREST_EVEN: "np.rint",
    }[rounding_method]
    return elementwise(graph, out, function + "({0})", x)


@rule("pow")
def _pow(graph: Graph, out: Type, x: Value, y: Value) -> Value:
    y = convert(graph, Type(y.shape, out.dtype), y)
    return elementwise(graph, out, "routines.power({0}, {1})", x, y)


@rule("integer_pow")
def _integer_pow(graph: Graph, out: Type, x: Value, *, y: int) -> Value:
    """By repeated squaring, as in XLA, so that it rounds and overflows alike."""
    one = broadcast(graph, graph.constant(1, out.dtype), out.shape)
    if y < 0:
        return apply("div", graph, out, one, _integer_pow(graph, out, x, y=-y))
    if y <= 1:
        return x if y else one
    even = _integer_pow(graph, out, apply("square", graph, out, x), y=y // 2)
    return apply("mul", graph, out, x, even) if y % 2 else even


@rule("clamp")
def _clamp(graph: Graph, out: Type, low: Value, x: Value, high: Value) -> Value:
    return apply("min", graph, out, apply("max", graph, out, low, x), high)


@rule("select_n")
def select(graph: Graph, out: Type, which: Value, *cases: Value) -> Value:
    which, result = which.fill or which, cases[0]
    for number, case in enumerate(cases[1:], 1):
        mask = which
        if which.dtype != bool:
            mask = elementwise(
                graph, Type(which.shape, np.dtype(bool)), f"{{0}} >= {number}", which
            )
        if mask.size != 1:
            result = elementwise(graph, out, "np.where({0}, {1}, {2})", mask, case, result)
        elif mask.constant is None:
            result = graph.step(out, "{1} if {0} else {2}", mask, case, result, memory="view")
        elif mask.constant:
            result = case
    return result
