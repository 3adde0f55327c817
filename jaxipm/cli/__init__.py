"""The `jaxipm` command."""

import os
import signal
import sys
from collections.abc import Sequence

from jaxipm.cli.arguments import parse

# Shells report death by signal as this plus the signal's number. SIGPIPE is not named on Windows.
_SIGNALLED, _SIGPIPE = 128, 13


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    arguments = parse(argv)
    try:
        # Importing JAX takes a second or two, which `--help` and a typing error should not.
        from jaxipm.cli.run import run

        return run(arguments)
    except KeyboardInterrupt:
        return _SIGNALLED + signal.SIGINT
    except BrokenPipeError:  # As after `| head`. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _SIGNALLED + _SIGPIPE
