"""Compile the solver once for many transformations.

`solve` is one `jit`, so each transformation of it compiles the whole solver again. Here the `jit`
is moved inside the derivative rule, which then runs operation by operation. No arithmetic changes.
"""

import contextlib
import importlib
from unittest import mock

import jax

from jaxipm.derivatives import system
from jaxipm.engine import Engine

_front = importlib.import_module("jaxipm.api.solve")
_engine_solve = jax.jit(Engine.solve, static_argnums=0)
_batched_call = jax.jit(system.batched_call, static_argnums=0)


@contextlib.contextmanager
def solver_compiled_once():
    with (
        mock.patch.object(_front, "_solve", _front._solve.__wrapped__),
        mock.patch.object(Engine, "solve", _engine_solve),
        mock.patch.object(system, "batched_call", _batched_call),
    ):
        yield
