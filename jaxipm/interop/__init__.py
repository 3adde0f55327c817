"""Bridges to other libraries. Each loads on first use, since its library is optional."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxipm.interop import cvxpy as cvxpy
    from jaxipm.interop import torch as torch


def __getattr__(name: str) -> ModuleType:
    if name not in ("cvxpy", "torch"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")
