"""Read and write linear programs as MPS files."""

from jaxipm.io.reader import read_mps
from jaxipm.io.writer import write_mps

__all__ = ["read_mps", "write_mps"]
