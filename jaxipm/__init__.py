"""Batched, differentiable linear programming in JAX.

Each name loads on first use, so that `jaxipm --help` need not wait for JAX.
"""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxipm import interop as interop
    from jaxipm import kernels as kernels
    from jaxipm import losses as losses
    from jaxipm import plot as plot
    from jaxipm.batch import solve_batch as solve_batch
    from jaxipm.io import read_lp as read_lp
    from jaxipm.io import read_mps as read_mps
    from jaxipm.io import write_mps as write_mps
    from jaxipm.ipm.path_following import PathFollowing as PathFollowing
    from jaxipm.ipm.predictor_corrector import PredictorCorrector as PredictorCorrector
    from jaxipm.linprog import LinprogResult as LinprogResult
    from jaxipm.linprog import linprog as linprog
    from jaxipm.problem.lp import LP as LP
    from jaxipm.solution import Solution as Solution
    from jaxipm.solve import solve as solve
    from jaxipm.status import Status as Status

_HOMES = {
    "LP": "problem.lp",
    "LinprogResult": "linprog",
    "PathFollowing": "ipm.path_following",
    "PredictorCorrector": "ipm.predictor_corrector",
    "Solution": "solution",
    "Status": "status",
    "linprog": "linprog",
    "read_lp": "io",
    "read_mps": "io",
    "solve": "solve",
    "solve_batch": "batch",
    "write_mps": "io",
}
_MODULES = ("kernels", "losses")
# These need optional libraries, so `import *` and `dir` leave them out.
_EXTRAS = ("interop", "plot")


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name in _MODULES + _EXTRAS:
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        setattr(self, name, value)
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        # Python binds each submodule to its package, where `solve` would then hide the function.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_HOMES, *_MODULES})


sys.modules[__name__].__class__ = _Package

if not TYPE_CHECKING:  # A type checker cannot evaluate this, and reads the imports above instead.
    __all__ = sorted([*_HOMES, *_MODULES])
