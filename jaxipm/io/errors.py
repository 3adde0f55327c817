"""How the readers say what is wrong with a file."""

# Enough to recognise a line, without flooding the terminal with a binary file.
_QUOTED_LENGTH = 60

EMPTY_FILE = "the file is empty or holds only comments"


class LineError(Exception):
    """A fault at a known line. The reader adds the file's name and raises `ValueError`."""

    def __init__(self, line_number: int, cause: str) -> None:
        super().__init__(f"line {line_number}: {cause}")
        self.line_number = line_number
        self.cause = cause


def quoted(text: str) -> str:
    """`text` as it should appear in a message."""
    return repr(text[:_QUOTED_LENGTH]) + ("..." if len(text) > _QUOTED_LENGTH else "")


def not_linear(source: str, content: str) -> ValueError:
    """The refusal of something that an LP cannot express."""
    return ValueError(f"{source} declares {content}, which a linear program cannot hold")


def ends_without(section: str) -> str:
    return f"the file ends without {section}; it may be truncated"


def integrality_relaxed(columns: int) -> str:
    return f"integrality of {columns} column(s) is relaxed"
