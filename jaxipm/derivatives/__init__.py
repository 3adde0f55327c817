"""Implicit differentiation of the optimality conditions. No iteration is unrolled or stored."""

from jaxipm.derivatives.rule import differentiable_solve

__all__ = ["differentiable_solve"]
