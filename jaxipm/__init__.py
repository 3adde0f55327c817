"""Batched, differentiable linear programming in JAX."""

from jaxipm.problem.lp import LP

__all__ = ["LP"]
