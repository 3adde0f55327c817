"""A x and A'y where either factor may be a tangent that is known to be zero."""

from jaxipm.derivatives.tangents import ZERO, Tangent
from jaxipm.linalg import products
from jaxipm.linalg.pattern import Pattern


def matvec(pattern: Pattern | None, entries: Tangent, x: Tangent) -> Tangent:
    return ZERO if entries is ZERO or x is ZERO else products.matvec(pattern, entries, x)


def rmatvec(pattern: Pattern | None, entries: Tangent, y: Tangent) -> Tangent:
    return ZERO if entries is ZERO or y is ZERO else products.rmatvec(pattern, entries, y)
