"""Tables in the form that the docs use."""

from collections.abc import Iterable, Sequence


def markdown_row(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def markdown(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    return "".join(f"{markdown_row(row)}\n" for row in (header, ["---"] * len(header), *rows))


def print_table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Show each row as soon as it has been measured."""
    print(markdown(header, []), end="", flush=True)
    for row in rows:
        print(markdown_row(row), flush=True)
    print()
