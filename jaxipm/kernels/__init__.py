"""Kernel functions, and the quantities that the paper's analysis builds from them."""

from jaxipm.kernels.base import Kernel
from jaxipm.kernels.custom import Custom
from jaxipm.kernels.families import AminiPeyghami, Logarithmic, PowerBarrier, SelfRegular

__all__ = ["AminiPeyghami", "Custom", "Kernel", "Logarithmic", "PowerBarrier", "SelfRegular"]
