"""Stop a measurement that takes too long."""

import multiprocessing
from collections.abc import Callable
from typing import Any


def within(seconds: float, function: Callable, *args: Any) -> Any:
    """The result from a forked process, or None if it was stopped. Call it before JAX runs."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(function, args).get(seconds)
        except multiprocessing.TimeoutError:
            return None
