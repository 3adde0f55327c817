"""CVXPY models as differentiable layers, and jaxipm as a solver for CVXPY."""

try:
    import cvxpy  # noqa: F401
except ImportError as error:
    raise ImportError("jaxipm.interop.cvxpy needs CVXPY: pip install cvxpy") from error

from jaxipm.interop.cvxpy.layer import CvxpyLayer
from jaxipm.interop.cvxpy.solver import JaxIPM

__all__ = ["CvxpyLayer", "JaxIPM"]
