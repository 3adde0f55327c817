"""Carry any names through a format that allows only some.

A name that free format cannot hold is written as a stand-in, and a comment gives the original:

    * jaxipm: row R3 is "labour hours"
    * jaxipm: columns have no names
"""

import json
import re
from collections.abc import Container, Iterable, Iterator, Sequence

from jaxipm.io.errors import quoted
from jaxipm.io.files import MAX_LINE_LENGTH
from jaxipm.io.mps.keywords import SECTIONS

# Gurobi's limit.
_MAX_NAME_BYTES = 255
# These start comments and markers.
_RESERVED_INITIALS = "*$'"

_RENAMED = re.compile(r'\* jaxipm: (row|column) (\S+) is (".*")')
_UNNAMED = re.compile(r"\* jaxipm: (row|column)s have no names")


def writable_names(names: Sequence[str] | None, size: int, prefix: str) -> list[str]:
    """Distinct names that any reader accepts: the given ones wherever possible."""
    if names is None:
        return [f"{prefix}{index}" for index in range(size)]
    given = set(names)
    written: dict[str, None] = {}
    for index, name in enumerate(names):
        keep = _is_plain(name) and name not in written
        written[name if keep else unused_name(f"{prefix}{index}", given)] = None
    return list(written)


def unused_name(name: str, taken: Container[str]) -> str:
    """`name`, lengthened until it is not taken."""
    while name in taken:
        name += "_"
    return name


def name_comments(axis: str, names: Sequence[str] | None, written: list[str]) -> Iterator[str]:
    """The comments from which `OriginalNames` recovers the names of the "row" or "column" axis."""
    if names is None:
        yield f"* jaxipm: {axis}s have no names"
        return
    for name, stand_in in zip(names, written, strict=True):
        if name != stand_in:
            comment = f"* jaxipm: {axis} {stand_in} is {json.dumps(name)}"
            if len(comment) >= MAX_LINE_LENGTH:
                raise ValueError(f"the {axis} name {quoted(name)} is too long for a line of MPS")
            yield comment


class OriginalNames:
    """What the comments of a file say about its names."""

    def __init__(self) -> None:
        self._originals: dict[tuple[str, str], str] = {}
        self._unnamed: set[str] = set()

    def read_comment(self, comment: str) -> None:
        if match := _UNNAMED.fullmatch(comment):
            self._unnamed.add(match[1])
        elif match := _RENAMED.fullmatch(comment):
            try:
                self._originals[match[1], match[2]] = json.loads(match[3])
            except ValueError:
                raise ValueError(f"the name {quoted(match[3])} is not a JSON string") from None

    def restore(self, axis: str, written: Iterable[str]) -> list[str] | None:
        if axis in self._unnamed:
            return None
        return [self._originals.get((axis, name), name) for name in written]


def _is_plain(name: str) -> bool:
    return (
        name.isprintable()
        and 0 < len(name.encode()) <= _MAX_NAME_BYTES
        and " " not in name
        and name[0] not in _RESERVED_INITIALS
        and name.upper() not in SECTIONS  # HiGHS takes these for headers even when indented.
    )
