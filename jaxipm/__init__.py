"""Batched, differentiable linear programming in JAX."""

from jaxipm import kernels, losses
from jaxipm.io import read_mps, write_mps
from jaxipm.ipm.path_following import PathFollowing
from jaxipm.ipm.predictor_corrector import PredictorCorrector
from jaxipm.linprog import LinprogResult, linprog
from jaxipm.problem.lp import LP
from jaxipm.solution import Solution
from jaxipm.solve import solve
from jaxipm.status import Status

__all__ = [
    "LP",
    "LinprogResult",
    "PathFollowing",
    "PredictorCorrector",
    "Solution",
    "Status",
    "kernels",
    "linprog",
    "losses",
    "read_mps",
    "solve",
    "write_mps",
]
