"""How the reader's parts say what is wrong with a file."""

# Enough to recognise a line, without flooding the terminal with a binary file.
_QUOTED_LENGTH = 60


class LineError(Exception):
    """A fault at a known line. `read_mps` adds the file's name and raises `ValueError`."""

    def __init__(self, line_number: int, cause: str) -> None:
        super().__init__(f"line {line_number}: {cause}")
        self.line_number = line_number


def quoted(text: str) -> str:
    """`text` as it should appear in a message."""
    return repr(text[:_QUOTED_LENGTH]) + ("..." if len(text) > _QUOTED_LENGTH else "")
