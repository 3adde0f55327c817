"""Settings and fixtures shared by the tests and the doctests."""

import gc
import importlib.util
import os
from functools import partial
from pathlib import Path

import jax
import pytest

from tests.emitters import QUICK_FLAGS
from tests.tiers import engine_on_numpy

# The workers fill the cores already, and a program takes longer to compile in parts.
_XLA_FLAGS = ["--xla_cpu_parallel_codegen_split_count=1", *QUICK_FLAGS]
os.environ.setdefault("XLA_FLAGS", " ".join(_XLA_FLAGS))
jax.config.update("jax_enable_x64", True)
# These halve the time of a compilation.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes many objects that live long, and a fifth of its time would go to visiting them.
gc.set_threshold(100_000, 20, 100)

# Looking for doctests imports every module, and the test extra leaves out PyTorch for its size.
_NEED_TORCH = ["jaxipm/interop/torch", "tests/interop/torch_passes.py"]
collect_ignore = [] if importlib.util.find_spec("torch") else _NEED_TORCH
# These need PyTorch and git's history. `make releases` names their files, and so runs them.
collect_ignore = [*collect_ignore, "tests/releases"]


def pytest_addoption(parser):
    parser.addoption("--compile-all", action="store_true", help="give every test the mark compiled")


def _with_room(function):
    """Python maps and unmaps memory at each call that crosses the end of a 16 KB block of frames.

    Tracing does that thousands of times a second. A huge frame gets a block with room for the rest.
    """
    return function()


_with_room.__code__ = _with_room.__code__.replace(co_stacksize=2**16)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Around the fixtures too, whatever their scope."""
    compiled = item.config.getoption("--compile-all") or item.get_closest_marker("compiled")
    gc.freeze()  # Most of what earlier tests left is in JAX's caches, and takes seconds to visit.
    item.setup, item.runtest = (partial(_with_room, own) for own in (item.setup, item.runtest))
    with engine_on_numpy(not compiled):
        return (yield)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public test problems."""
    if "JAXIPM_DATA" not in os.environ:
        pytest.skip("JAXIPM_DATA is not set; docs/benchmarks.md says where to get the problems")
    return Path(os.environ["JAXIPM_DATA"])
