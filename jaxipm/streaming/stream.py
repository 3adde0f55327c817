"""Feed a batch in host memory to cores or devices, a chunk at a time, and collect the results.

A chunk has a power of two of places, so batches of many sizes share one compilation. The places
left over hold NaN, which the engine sets aside as invalid input without taking a step.
"""

import collections
import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

from jaxipm.solution import Solution
from jaxipm.streaming.stack import Stack, solve_stacked
from jaxipm.xla.tracing import is_inside_jit

# The default limits on a chunk: problems, and bytes of input and output. On a CPU, this many of
# the smallest problems take far longer than a dispatch. An accelerator needs more to be kept busy.
_CPU_LIMITS, _ACCELERATOR_LIMITS = (2**12, 2**24), (2**16, 2**26)
# The engine's record of a problem is up to this many times its input and output. Its other arrays
# are bounded whatever the chunk. Two chunks are in flight, in at most half of a device's memory.
_DEVICE_BYTES_PER_BYTE = 4 * 2 * 2


Members = slice | np.ndarray


class Stream:
    """Solves members of a stack on the devices of `mesh`, or without one on all the cores.

    Attributes:
        results: NumPy arrays for the whole stack, which `solve` fills.
        limit: the most problems in a chunk.
    """

    def __init__(self, stack: Stack, chunk_size: int | None, mesh: Mesh | None) -> None:
        device = None if mesh is None else mesh.local_devices[0]
        self.on_cpu = device is None or device.platform == "cpu"
        self.stack = dataclasses.replace(stack, batched=list(map(np.asarray, stack.batched)))
        self.limit = chunk_size or _chunk_size(stack, device)
        self._mesh, self._workers = mesh, core_count() if mesh is None else mesh.size
        self.results = jax.tree.map(
            lambda leaf: np.zeros((stack.size, *leaf.shape), leaf.dtype), stack.result
        )

    def solve_all(self) -> Iterator[Members]:
        """Yields each chunk once its results are stored."""
        if self.stack.size:
            chunks, places = _split(self.stack.size, self.limit, self._workers)
            yield from self._solve(self.stack, chunks, places)

    @property
    def usual_places(self) -> int:
        """Those of a chunk in `solve_all`."""
        return _split(self.stack.size, self.limit, self._workers)[1]

    def solve(
        self, members: np.ndarray, places: int, own: dict[str, Any], shared: dict[str, Any]
    ) -> Iterator[Members]:
        """The same for some members, with further options. Those in `own` have the batch axis."""
        stack, count = self.stack, math.ceil(members.size / places)
        stack = dataclasses.replace(
            stack, batched=[*stack.batched, own], shared=[*stack.shared, shared]
        )
        if self._mesh is not None:
            count += -count % self._workers
        chunks = [members[k * places : (k + 1) * places] for k in range(count)]
        yield from self._solve(stack, chunks, places)

    def _solve(self, stack: Stack, chunks: Sequence[Members], places: int) -> Iterator[Members]:
        if self._mesh is None:
            solved = _on_cores(stack, chunks, places, min(self._workers, len(chunks)))
        else:
            solved = _on_mesh(stack, chunks, places, self._mesh)
        for chunk, found in zip(chunks, solved, strict=True):
            # Most chunks have no ray, and memory that is never written costs nothing.
            blank = [ray for ray in (found.primal_ray, found.dual_ray) if not ray.any()]
            for target, leaf in zip(*map(jax.tree.leaves, (self.results, found)), strict=True):
                if not any(leaf is ray for ray in blank):
                    target[chunk] = leaf[: length(chunk)]
            yield chunk


def length(members: Members) -> int:
    return members.stop - members.start if isinstance(members, slice) else members.size


def core_count() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _chunk_size(stack: Stack, device: Any) -> int:
    most_problems, most_bytes = _CPU_LIMITS
    if device is not None and device.platform != "cpu":
        most_problems, most_bytes = _ACCELERATOR_LIMITS
        room = (device.memory_stats() or {}).get("bytes_limit", math.inf)
        most_bytes = min(most_bytes, room / _DEVICE_BYTES_PER_BYTE)
    each = sum(leaf.nbytes for leaf in stack.batched) / max(stack.size, 1)
    each += sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(stack.result))
    return min(most_problems, 2 ** max(0, int(math.log2(most_bytes / each))))


def _split(size: int, limit: int, workers: int) -> tuple[list[slice], int]:
    """Nearly equal chunks, as many for each worker, and how many places to give a chunk."""
    count = workers * math.ceil(size / (limit * workers))
    edges = [size * index // count for index in range(count + 1)]
    places = min(limit, 1 << (math.ceil(size / count) - 1).bit_length())
    return list(itertools.starmap(slice, itertools.pairwise(edges))), places


def _read(array: np.ndarray, chunk: Members, places: int) -> np.ndarray:
    rows = array[chunk]
    if len(rows) == places:
        return rows
    filler = np.nan if jnp.issubdtype(array.dtype, jnp.floating) else -1
    padded = np.full((places, *array.shape[1:]), np.array(filler).astype(array.dtype))
    padded[: len(rows)] = rows
    return padded


def _on_cores(
    stack: Stack, chunks: Sequence[Members], places: int, cores: int
) -> Iterator[Solution]:
    """JAX runs calls from different threads side by side, so one CPU device is enough."""
    run: Callable[..., Solution] = functools.partial(solve_stacked, layout=stack.layout, mesh=None)
    x64, shared = jax.config.jax_enable_x64, stack.shared  # type: ignore[attr-defined]

    def read(chunk: Members) -> Any:
        return jax.tree.map(lambda array: _read(array, chunk, places), stack.batched)

    def work(chunk: Members) -> Solution:
        with jax.enable_x64(x64), jax.debug_nans(False):
            return jax.tree.map(np.asarray, run(read(chunk), shared))

    # Inside somebody's `jit`, only another thread gets numbers and not tracers.
    if cores <= 1 and not is_inside_jit():
        yield from map(work, chunks)
        return
    # Settings made by `with` hold only in this thread, so compile here and carry over the dtype.
    with jax.debug_nans(False):
        run = solve_stacked.lower(read(chunks[0]), shared, layout=stack.layout, mesh=None).compile()
    with ThreadPoolExecutor(cores) as pool:
        for future in _ahead(lambda chunk: pool.submit(work, chunk), chunks, 2 * cores):
            yield future.result()


def _on_mesh(
    stack: Stack, chunks: Sequence[Members], places: int, mesh: Mesh
) -> Iterator[Solution]:
    """Each round gives every device one chunk. A host reads only those of its own devices."""
    spread = NamedSharding(mesh, jax.P(mesh.axis_names))
    everywhere = NamedSharding(mesh, jax.P())
    shared = jax.tree.map(
        lambda leaf: jax.make_array_from_process_local_data(everywhere, np.asarray(leaf)),
        stack.shared,
    )

    def send(array: np.ndarray, first: int) -> jax.Array:
        def shard(index: Any) -> np.ndarray:
            return _read(array, chunks[first + (index[0].start or 0) // places], places)

        return jax.make_array_from_callback((mesh.size * places, *array.shape[1:]), spread, shard)

    def start(first: int) -> Solution:
        with jax.set_mesh(mesh), jax.debug_nans(False):
            batched = jax.tree.map(lambda array: send(array, first), stack.batched)
            return solve_stacked(batched, shared, layout=stack.layout, mesh=mesh.abstract_mesh)

    for found in _ahead(start, range(0, len(chunks), mesh.size), 1):
        if mesh.is_multi_process:
            with jax.debug_nans(False):
                found = multihost_utils.process_allgather(found, tiled=True)
        leaves, tree = jax.tree.flatten(found)
        shares = (np.split(np.asarray(leaf), mesh.size) for leaf in leaves)
        yield from (jax.tree.unflatten(tree, share) for share in zip(*shares, strict=True))


def _ahead(start: Callable[[Any], Any], jobs: Iterable[Any], lead: int) -> Iterator[Any]:
    """`map(start, jobs)`, `lead` jobs ahead of the reader: workers stay busy in bounded memory."""
    started: collections.deque[Any] = collections.deque()
    for job in jobs:
        started.append(start(job))
        if len(started) > lead:
            yield started.popleft()
    yield from started
