"""Kernel functions, and the quantities that the paper's analysis builds from them."""

from jaxipm.kernels.base import Kernel
from jaxipm.kernels.conditions import check
from jaxipm.kernels.custom import Custom
from jaxipm.kernels.families import AminiPeyghami, Logarithmic, PowerBarrier, SelfRegular
from jaxipm.kernels.theory import (
    default_step,
    gradient_norm,
    iteration_bound,
    iteration_order,
    largest_step,
    proximity,
    rho,
)

__all__ = [
    "AminiPeyghami",
    "Custom",
    "Kernel",
    "Logarithmic",
    "PowerBarrier",
    "SelfRegular",
    "check",
    "default_step",
    "gradient_norm",
    "iteration_bound",
    "iteration_order",
    "largest_step",
    "proximity",
    "rho",
]
