"""The files that `--output` and `--plot` write."""

import csv
import io
import json
import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxipm import Status
from jaxipm.cli.report import Solved, number, outcome, printable
from jaxipm.io.files import write_lines

# A spreadsheet would run a cell that starts with =, +, - or @, in some locales at full width too.
# An apostrophe in front prevents it, and one that is there already gets a second. Where lists are
# split on semicolons the quotes do not hold, so a cell may also start after any semicolon.
_FORMULA_START = re.compile(r"""(?<![^;])(?=[\s"]*[-=+@'\uff0d\uff1d\uff0b\uff20])""")
_CSV_FIELDS = ("file", "status", "kind", "name", "value", "dual", "ray")
_PANEL_INCHES = (5.5, 4.0)


def check_targets(inputs: Sequence[str], output: Path | None, plot: Path | None) -> None:
    """Raise now for what would fail, or destroy an input, only after the solving."""
    taken = {os.path.realpath(file) for file in inputs}
    for option, path in (("--output", output), ("--plot", plot)):
        if path is None:
            continue
        if os.path.realpath(path) in taken:
            raise ValueError(f"{option} {path} would overwrite another file of this command")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ValueError(f"{option} {path} is not a file that can be written")
        taken.add(os.path.realpath(path))
    if plot is not None:
        import jaxipm.plot  # noqa: F401  (It says how to get Matplotlib.)

        # isort: split
        from matplotlib.backend_bases import FigureCanvasBase

        if plot.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"--plot {plot} needs an image suffix, such as .png, .svg or .pdf")


def save_values(files: Sequence[Solved], path: Path) -> None:
    """Write a CSV table of all the files' rows and columns, or one JSON object per file."""
    lines = _csv_lines(files) if path.suffix.lower() == ".csv" else map(_json_line, files)
    write_lines(lines, path)


def save_plot(files: Sequence[Solved], path: Path) -> None:
    """Draw one panel per file."""
    from matplotlib.figure import Figure

    from jaxipm.plot import convergence

    across = math.ceil(math.sqrt(len(files)))
    down = math.ceil(len(files) / across)
    width, height = _PANEL_INCHES
    figure = Figure(figsize=(across * width, down * height), layout="constrained")
    for place, solved in enumerate(files, start=1):
        ax = convergence(solved.solution, ax=figure.add_subplot(down, across, place))
        title = f"{printable(Path(solved.file).name)}: {solved.status.name}"
        ax.set_title(title, parse_math=False, usetex=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path)


def _named_values(solved: Solved) -> dict[str, list[dict[str, Any]]]:
    """A row's value is its entry of A x. The ray is there only if it proves the status."""
    lp, solution = solved.lp, solved.solution
    kinds = {
        "columns": (lp.column_names, "C", solution.x, solution.reduced_costs),
        "rows": (lp.row_names, "R", lp.A @ solution.x, solution.row_duals),
    }
    rays = {
        ("columns", Status.UNBOUNDED): solution.primal_ray,
        ("rows", Status.INFEASIBLE): solution.dual_ray,
    }
    tables = {}
    for kind, (names, prefix, values, duals) in kinds.items():
        ray = rays.get((kind, solved.status))
        tables[kind] = [
            {"name": name, "value": number(values[index]), "dual": number(duals[index])}
            | ({} if ray is None else {"ray": number(ray[index])})
            for index, name in enumerate(names or (f"{prefix}{k}" for k in range(len(values))))
        ]
    return tables


def _json_line(solved: Solved) -> str:
    return json.dumps(outcome(solved) | _named_values(solved), allow_nan=False)


def _csv_lines(files: Sequence[Solved]) -> Iterator[str]:
    yield ",".join(_CSV_FIELDS)
    for solved in files:
        for kind, entries in _named_values(solved).items():
            for entry in entries:
                cells = outcome(solved) | entry | {"kind": kind.removesuffix("s")}
                line = io.StringIO()
                # Text is quoted and numbers are not, so a name such as 1E5 can be told from one.
                writer = csv.writer(line, quoting=csv.QUOTE_NONNUMERIC, lineterminator="")
                writer.writerow(_inert(cells.get(field)) for field in _CSV_FIELDS)
                yield line.getvalue()


def _inert(cell: Any) -> Any:
    return _FORMULA_START.sub("'", printable(cell)) if isinstance(cell, str) else cell
