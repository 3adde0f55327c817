"""A program as nested blocks of NumPy expressions, simplified while it is built.

At run time an array has no axes of length 1, and one with a single entry is a NumPy scalar. Most
reshapes and broadcasts then cost nothing, and arithmetic on scalars is ten times quicker.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxipm.interpreter import costs, routines

Shape = tuple[int, ...]
# A result is a new array, may share memory with its operands, or is its first operand, modified.
Memory = Literal["new", "view", "update"]

# What the code of a step may refer to, besides its operands.
MODULES = {"np": np, "routines": routines}
# A constant that outgrows its operands and this many entries is cheaper to make than to keep.
_MOST_FOLDED = 2**14


def squeezed(shape: Sequence[int]) -> Shape:
    return tuple([size for size in shape if size != 1])


class Type(NamedTuple):
    shape: Shape
    dtype: np.dtype


class Value(NamedTuple):
    """A variable or a constant of the generated code, and what is known about it."""

    name: str
    shape: Shape
    dtype: np.dtype
    depth: int = 0  # of the block that defines it
    constant: Any = None
    buffers: frozenset[str] = frozenset()  # the variables whose memory it may share
    updated: bool = False  # whether it came from modifying part of an array
    fill: "Value | None" = None  # the scalar that all its entries equal

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def type(self) -> Type:
        return Type(self.shape, self.dtype)


class Step(NamedTuple):
    """`output = code.format(*operands)`, or with no output a statement that is always kept."""

    output: Value | None
    code: str
    operands: Sequence[Value]
    work: float
    memory: Memory = "new"


@dataclass
class Block:
    floor: int  # the least depth to which a step may be hoisted from here
    steps: "list[Step | Loop | Switch]" = field(default_factory=list)
    results: Sequence[Value] = ()
    known: dict[str, Value] = field(default_factory=dict)


class Loop(NamedTuple):
    counter: Value | None  # None if the body breaks out of the loop
    trips: range
    initial: Sequence[Value]
    carry: Sequence[Value]
    body: Block
    outputs: Sequence[Value]


class Switch(NamedTuple):
    position: Value
    branches: Sequence[Block]
    outputs: Sequence[Value]


class Graph:
    """Collects steps. It folds constants, shares repeated steps, and hoists them out of loops."""

    def __init__(self) -> None:
        self.blocks = [Block(floor=0)]
        self.equations = 0
        self._numbers = itertools.count()
        self._constants: dict[Any, Value] = {}

    def variable(self, out: Type, depth: int | None = None, **facts: Any) -> Value:
        """A new name, in the innermost block unless `depth` is given."""
        if 0 in out.shape:
            return self.constant(np.empty(*out))
        depth = len(self.blocks) - 1 if depth is None else depth
        return Value(f"v{next(self._numbers)}", *out, depth, **facts)

    def constant(self, data: Any, dtype: Any = None, shape: Shape | None = None) -> Value:
        array = np.asarray(data, dtype)
        shape = array.shape if shape is None else shape
        # A table is recognised by its address, which the first value made from it keeps in use.
        entries = array.tobytes() if array.size <= 1 else (array.ctypes.data, array.strides)
        key = entries, array.shape, array.dtype, shape
        if key not in self._constants:
            name, kept = f"c{next(self._numbers)}", array.reshape(squeezed(shape))[()]
            self._constants[key] = Value(name, shape, array.dtype, constant=kept)
        return self._constants[key]

    def step(self, out: Type, code: str, *operands: Value, memory: Memory = "new") -> Value:
        """The value of an expression, in which {0}, {1}, ... stand for the operands."""
        if not (size := math.prod(out.shape)):
            return self.variable(out)
        text = code.format(*[x.name for x in operands])
        for block in self.blocks:
            if found := block.known.get(text):
                return found if found.shape == out.shape else relabelled(found, out.shape)
        largest = max([1, *[x.size for x in operands]])
        if all(x.constant is not None for x in operands) and size <= max(largest, _MOST_FOLDED):
            scope = {x.name: x.constant for x in operands}
            if memory == "update":
                text = code.format(f"{operands[0].name}.copy()", *[x.name for x in operands[1:]])
            value = self.constant(eval(text, MODULES | scope), out.dtype, out.shape)
            self.blocks[0].known[text] = value
            return value

        depth = max([self.blocks[-1].floor, *[x.depth for x in operands]])
        name = f"v{next(self._numbers)}"
        if memory == "view" or size == largest == 1:
            work: float = costs.SCALAR_STEP
        else:
            touched = operands[-1].size if memory == "update" else size
            work = costs.ARRAY_STEP + costs.ELEMENT * touched
        buffers = frozenset() if size == 1 else shared(operands) if memory == "view" else {name}
        value = Value(name, *out, depth, None, frozenset(buffers), memory == "update")
        self.blocks[depth].steps.append(Step(value, code, operands, work, memory))
        self.blocks[depth].known[text] = value
        return value

    def call(self, out: Type, function: str, *operands: Value, options: str = "") -> Value:
        """A step by a function that wants its arrays with all their axes."""
        arrays = ", ".join(f"{{{k}}}.reshape({x.shape})" for k, x in enumerate(operands))
        code = f"{function}({arrays}, {options}).reshape({squeezed(out.shape)})[()]"
        return self.step(out, code, *operands)

    @contextlib.contextmanager
    def block(self, *, hoist: bool) -> Iterator[Block]:
        """Open an inner block. Work is not hoisted from a branch, which may never be taken."""
        self.blocks.append(Block(self.blocks[-1].floor if hoist else len(self.blocks)))
        yield self.blocks[-1]
        self.blocks.pop()


def shared(values: Sequence[Value]) -> frozenset[str]:
    return frozenset().union(*[x.buffers for x in values])


def relabelled(x: Value, shape: Shape) -> Value:
    """The same variable under a shape that differs only by axes of length 1."""
    return Value(x.name, shape, x.dtype, x.depth, x.constant, x.buffers, x.updated, x.fill)
