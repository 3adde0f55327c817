"""Whether a call is being traced, whatever its arguments, and for which tier."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name

_is_for_xla = ContextVar("is_for_xla", default=True)


def is_inside_jit() -> bool:
    """Inside somebody's `jit`, even naming a constant gives a tracer. Outside, that is free."""
    return isinstance(checkpoint_name(np.int32(0), "probe"), jax.core.Tracer)


def is_for_xla() -> bool:
    return _is_for_xla.get()


@contextlib.contextmanager
def without_workarounds() -> Iterator[None]:
    """Trace for NumPy, where barriers, packing and unrolling would only double the work."""
    token = _is_for_xla.set(False)
    try:
        yield
    finally:
        _is_for_xla.reset(token)
