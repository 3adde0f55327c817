"""The public `solve_batch`."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from tqdm.auto import tqdm

from jaxipm.problem.arrays import is_traced
from jaxipm.problem.lp import LP
from jaxipm.solution import Solution
from jaxipm.streaming.related import solve_related
from jaxipm.streaming.stack import Stack, solve_stacked, stack
from jaxipm.streaming.stream import Stream, length
from jaxipm.xla.tracing import is_inside_jit


def solve_batch(
    lps: LP,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    related: bool = False,
    **solve_options: Any,
) -> Solution:
    """Solve a batch on all CPU cores, all local accelerators, or the devices of a mesh.

    The problems stream to the devices in chunks, so they may be memory maps of any size, and the
    results are NumPy arrays. Under `jit` or `grad` the batch is on the devices already: it is
    solved in one piece, split only over `mesh`, and the results are JAX arrays.

    Args:
        lps: an `LP` in which some arrays have a leading batch axis. The others are shared.
        chunk_size: the most problems that one core or device takes at a time.
        mesh: the devices to use. The batch is split over all its axes, whatever its size. If the
            mesh spans hosts, each must make the same call, and each gets all the results.
        progress: show a progress bar on standard error.
        related: let problems that share their matrices help each other. That changes the time,
            and which of several tied optima comes back, but not what a status means.
        **solve_options: those of `solve`, for all the problems. `warm_start` may be a batch.

    >>> lps = LP(c=[[1, 2], [2, 1], [3, 4]], A=[[1, 1]], row_lower=1, row_upper=1)
    >>> solve_batch(lps).objective.round(6)
    array([1., 1., 3.])
    """
    if not isinstance(lps, LP):
        raise TypeError(f"lps must be one jaxipm.LP with a batch axis, not {type(lps).__name__}")
    if chunk_size is not None:
        if isinstance(chunk_size, bool) or not isinstance(chunk_size, numbers.Integral):
            raise TypeError(f"chunk_size must be an integer, not {chunk_size!r}")
        if chunk_size < 1:
            raise ValueError(f"chunk_size must be positive, not {chunk_size}")
        chunk_size = int(chunk_size)
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    for name, switch in {"progress": progress, "related": related}.items():
        if not isinstance(switch, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {switch!r}")
    if any(map(_spans_hosts, jax.tree.leaves((lps, solve_options)))):
        raise ValueError("lps has arrays spread over several hosts: call solve_batch under jax.jit")

    problems = stack(lps, solve_options)
    # Inside somebody's `jit`, where even a constant gives a tracer, nothing can be sent to a mesh.
    has_mesh = mesh is not None or not jax.sharding.get_abstract_mesh().empty
    if not (problems.is_traced or (has_mesh and is_inside_jit())):
        stream = Stream(problems, chunk_size, mesh or _default_mesh())
        with tqdm(total=problems.size, unit="LP", disable=not progress) as bar:
            for done in solve_related(stream, solve_options) if related else stream.solve_all():
                bar.update(length(done))
        return stream.results
    problems = problems.detached()
    if mesh is None:
        return solve_stacked(problems.batched, problems.shared, layout=problems.layout, mesh=None)
    return _in_one_piece(problems, mesh)


def _spans_hosts(leaf: Any) -> bool:
    is_concrete = isinstance(leaf, jax.Array) and not is_traced(leaf)
    return is_concrete and not (leaf.is_fully_addressable or leaf.is_fully_replicated)


def _default_mesh() -> Mesh | None:
    """That of `jax.set_mesh`, or else the local accelerators. None stands for the CPU's cores."""
    if not jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.get_mesh()
    return None if jax.default_backend() == "cpu" else Mesh(jax.local_devices(), "batch")


def _in_one_piece(problems: Stack, mesh: Mesh) -> Solution:
    """Solve traced problems on a mesh, repeating the last until every device has an equal share."""
    size, extra = problems.size, -problems.size % mesh.size
    in_use = [jax.typeof(leaf).sharding.mesh for leaf in problems.batched + problems.shared]
    if not any(known.explicit_axes for known in [jax.sharding.get_abstract_mesh(), *in_use]):
        # Explicit axes would spread to the caller's arrays, which would then need `jax.set_mesh`.
        mesh = Mesh(mesh.devices, mesh.axis_names)

    def place(leaf: Any, split: bool = False) -> jax.Array:
        axes = mesh.explicit_axes or mesh.axis_names
        sharding = jax.NamedSharding(mesh, jax.P(axes) if split else jax.P())
        return (jax.reshard if mesh.explicit_axes else jax.device_put)(leaf, sharding)

    def padded(leaf: Any) -> jax.Array:
        return jnp.pad(place(leaf), [(0, extra)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")

    batched = [place(padded(leaf) if extra else leaf, split=True) for leaf in problems.batched]
    shared = [place(leaf) for leaf in problems.shared]
    found = solve_stacked(batched, shared, layout=problems.layout, mesh=mesh.abstract_mesh)
    return jax.tree.map(lambda leaf: place(leaf)[:size], found) if extra else found
