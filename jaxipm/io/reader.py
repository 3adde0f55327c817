"""Read an MPS file: walk its sections and hand each data line to the model."""

import numbers
import os
import re
import warnings
from collections.abc import Iterator
from typing import IO

from jaxipm.io import keywords
from jaxipm.io.errors import LineError, quoted
from jaxipm.io.files import numbered_lines, open_text
from jaxipm.io.layouts import Layout, fixed_fields, free_fields
from jaxipm.io.model import Model, not_linear
from jaxipm.problem.lp import LP

# 256 MiB: over 50 times the largest Netlib file, yet reached within seconds even through bzip2.
_DEFAULT_MAX_BYTES = 2**28

_MARKER = re.compile(r"\s'MARKER'\s+('\w*')", re.IGNORECASE)
# By default PuLP records a maximisation in this comment and nowhere else.
_PULP_MAXIMIZE = "*SENSE:MAXIMIZE"


def read_mps(path: str | os.PathLike[str], *, max_bytes: int = _DEFAULT_MAX_BYTES) -> LP:
    """Read a linear program from an MPS file in fixed or free format.

    Integer variables are relaxed with a warning. `docs/interface.md` lists the conventions.

    Args:
        path: a plain, gzip or bzip2 file. Its content tells which, and its encoding.
        max_bytes: the largest decompressed size to accept; 256 MiB by default.

    Returns:
        An `LP` with a sparse `A`, NumPy float64 numbers and the file's row and column names.

    Raises:
        ValueError: the file is malformed, truncated, too large or not a linear program.
            The message gives the file, the line and the cause.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a PathLike, not {type(path).__name__}")
    if isinstance(max_bytes, bool) or not isinstance(max_bytes, numbers.Integral):
        raise TypeError(f"max_bytes must be an integer, not {max_bytes!r}")
    if max_bytes <= 0:
        raise ValueError(f"max_bytes must be positive, not {max_bytes}")
    try:
        with open(path, "rb") as file, open_text(file, int(max_bytes)) as text:
            parser = _parse_either_layout(text)
    except LineError as error:
        raise ValueError(f"{os.fspath(path)}, {error}") from None
    for message in parser.warnings():
        warnings.warn(f"{os.fspath(path)}: {message}", stacklevel=2)
    return parser.model.to_lp()


def _parse_either_layout(text: IO[str]) -> "_Parser":
    """No file declares its layout. If neither fits, the one that got further knows the fault."""
    errors = []
    for layout in (free_fields, fixed_fields):
        try:
            return _Parser(layout).parse(text)
        except LineError as error:
            errors.append(error)
    raise max(errors, key=lambda error: error.line_number)


class _Parser:
    """One pass over a file in one layout."""

    def __init__(self, layout: Layout) -> None:
        self.model = Model()
        self._layout = layout
        self._line_number = 1
        self._section = ""
        self._sections_seen: set[str] = set()
        self._awaits_setting = False
        self._objective_name: tuple[int, str] | None = None
        self._comment_says_maximize = False
        self._add_fields = {
            "ROWS": self.model.add_row,
            "COLUMNS": self.model.add_coefficients,
            "RHS": self.model.add_rhs,
            "RANGES": self.model.add_ranges,
            "BOUNDS": self.model.add_bound,
        }

    def parse(self, text: IO[str]) -> "_Parser":
        try:
            for self._line_number, line in numbered_lines(text):
                self._read_line(line)
            self._finish()
        except ValueError as error:
            raise LineError(self._line_number, str(error)) from None
        return self

    def warnings(self) -> Iterator[str]:
        yield from self.model.warnings()
        if self._maximizes_by_comment():
            yield "maximising, as the comment *SENSE:Maximize says; other readers may minimise"

    def _read_line(self, line: str) -> None:
        if line[0] == "*":
            self.model.original_names.read_comment(line.rstrip())
            self._comment_says_maximize |= line.rstrip().upper() == _PULP_MAXIMIZE
        elif not (words := line.split(maxsplit=1)):
            return
        elif words[0].upper() in keywords.SECTIONS and self._is_header(line):
            self._start_section(words[0].upper(), "".join(words[1:]).strip())
        elif self._section in self._add_fields:
            if len(words) == 1 and not line[0].isspace():
                raise ValueError(f"unknown section {quoted(words[0])}; misspelt or truncated?")
            self._read_data(line)
        elif self._awaits_setting:
            self._read_setting(line.strip())
        elif self._section != "ENDATA":
            raise ValueError(
                f"expected a section such as NAME or ROWS, found {quoted(line.strip())}; "
                "is this an MPS file?"
            )

    def _is_header(self, line: str) -> bool:
        """Tell a header from data that starts with a name like RHS, even if indentation is off."""
        keyword, *rest = line.upper().split()
        if line[0].isspace():
            outside_data = self._section in keywords.SETTING_SECTIONS or not self._section
            return not self._awaits_setting and (outside_data or not rest)
        is_data = len(rest) >= 2 and rest[0][0] not in "$*" and self._section in self._add_fields
        return not is_data or keyword in keywords.REFUSED_SECTIONS

    def _start_section(self, section: str, argument: str) -> None:
        # Checked after ENDATA too, where some files append their quadratic part.
        if section in keywords.REFUSED_SECTIONS:
            raise not_linear(f"section {section}", keywords.REFUSED_SECTIONS[section])
        if self._section == "ENDATA":
            return
        if self._awaits_setting:
            raise ValueError(f"{self._section} has no value before {section}")
        for required in {"COLUMNS": ["ROWS"], "ENDATA": ["ROWS", "COLUMNS"]}.get(section, []):
            if required not in self._sections_seen:
                raise ValueError(f"there is no {required} section before {section}")
        self._section = "OBJSENSE" if section == "OBJSENS" else section
        self._sections_seen.add(self._section)
        self._awaits_setting = self._section in ("OBJSENSE", "OBJNAME")
        if self._awaits_setting and argument:
            self._read_setting(argument)

    def _read_setting(self, value: str) -> None:
        self._awaits_setting = False
        value = re.split(r"\s[$*]", value)[0].rstrip()
        if self._section == "OBJNAME":
            self._objective_name = self._line_number, value
        elif value.upper() in keywords.MAXIMIZE_WORDS | keywords.MINIMIZE_WORDS:
            self.model.maximize = value.upper() in keywords.MAXIMIZE_WORDS
        else:
            raise ValueError(f"OBJSENSE must be MIN or MAX, not {quoted(value)}")

    def _read_data(self, line: str) -> None:
        if self._section == "COLUMNS" and "'" in line and (marker := _MARKER.search(line)):
            self._read_marker(marker[1].upper())
            return
        names = self.model.columns if self._section == "BOUNDS" else self.model.rows
        try:
            self._add_fields[self._section](self._layout(line, self._section, names))
        except ValueError as error:
            content = quoted(" ".join(line.split()))
            raise ValueError(f"{error} (in {self._section}: {content})") from None

    def _read_marker(self, marker: str) -> None:
        if marker in ("'SOSORG'", "'SOSEND'"):
            raise not_linear(f"marker {marker}", keywords.REFUSED_SECTIONS["SOS"])
        if marker not in ("'INTORG'", "'INTEND'"):
            raise ValueError(f"unknown marker {quoted(marker)}")
        self.model.between_integer_markers = marker == "'INTORG'"

    def _finish(self) -> None:
        if not self._section:
            raise ValueError("the file is empty or holds only comments")
        if self._section != "ENDATA":
            raise ValueError("the file ends without ENDATA; it may be truncated")
        self.model.maximize |= self._maximizes_by_comment()
        if self._objective_name:
            self._line_number, name = self._objective_name  # So that an error points there.
            self.model.choose_objective(name)

    def _maximizes_by_comment(self) -> bool:
        return self._comment_says_maximize and "OBJSENSE" not in self._sections_seen
