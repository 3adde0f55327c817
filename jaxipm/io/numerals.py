"""Numbers as files spell them, and the arithmetic of the ranged rows of MPS.

A ranged row is stored as one side and a width. In binary floating point some pairs of sides have
no width that leads from one to the other, so the sum is taken in decimal and rounded once.
"""

import decimal
import math

from jaxipm.io.errors import quoted

# The threshold of CPLEX and HiGHS.
INFINITY = 1e20
# Readers with a higher threshold, or without the word "inf", also take this for infinity.
_WRITTEN_INFINITY = "1e30"

_FORTRAN_EXPONENT = str.maketrans("dD", "ee")
# Far more digits than a float64 has. Without traps an absurd exponent underflows to zero.
_SUM = decimal.Context(prec=60, rounding=decimal.ROUND_HALF_EVEN, traps=[])
# 17 digits identify a float64, and a width is at most twice the side that it leads to.
_WIDTH = decimal.Context(prec=19, rounding=decimal.ROUND_HALF_EVEN, traps=[])


def parse_number(text: str) -> float:
    """The value of `text`, infinite from `INFINITY` on."""
    try:
        value = float(text)
    except ValueError:
        try:
            value = float(text.translate(_FORTRAN_EXPONENT))
        except ValueError:
            value = math.nan
    if math.isnan(value) or "_" in text:  # Python alone reads 1_0 as ten.
        hint = "; use a decimal point and no separators" if "," in text else ""
        raise ValueError(f"{quoted(text)} is not a number{hint}")
    return widened(value)


def finite_number(text: str, role: str) -> float:
    """The value of `text`, which must be finite in this `role`."""
    value = parse_number(text)
    if math.isinf(value):
        raise ValueError(infinite_in_role(text, role))
    return value


def infinite_in_role(text: str, role: str) -> str:
    return f"the {role} {quoted(text)} is infinite ({INFINITY:g} or beyond)"


def widened(value: float) -> float:
    """`value`, or an infinity from `INFINITY` on."""
    return value if abs(value) < INFINITY else math.copysign(math.inf, value)


def format_number(value: float) -> str:
    """The shortest text that reads back as `value`."""
    return repr(value).replace("inf", _WRITTEN_INFINITY)


def far_side(side: str, width: str, direction: float) -> float:
    """The finite `side` moved by the magnitude of `width`, up or down as `direction` points."""
    if math.isinf(parse_number(width)):
        return math.copysign(math.inf, direction)
    start, step = (_SUM.create_decimal(text.translate(_FORTRAN_EXPONENT)) for text in (side, width))
    move = _SUM.add if direction > 0 else _SUM.subtract
    return parse_number(str(move(start, step.copy_abs())))


def format_width(near: float, far: float) -> str:
    """A width with which `far_side` leads from `near` exactly to `far`, the larger in magnitude."""
    side, width = format_number(near), format_number(abs(far - near))
    if far_side(side, width, far - near) == far:
        return width
    return str(_WIDTH.subtract(decimal.Decimal.from_float(far), decimal.Decimal(side)).copy_abs())
