"""`python -m jaxipm`."""

import sys

from jaxipm.cli import main

if __name__ == "__main__":
    sys.exit(main())
