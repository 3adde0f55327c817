"""Solve a few members of a batch, and answer as many others as possible from their solutions.

That goes on in rounds while it pays. The rest are then solved from a guess that the anchors give.
Every choice is made from counts, never from a clock, so the same input gives the same output.
"""

import collections
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxipm.problem.lp import QP, leaf_shapes
from jaxipm.status import Status
from jaxipm.streaming.anchors import Scored, scored_anchors, scores
from jaxipm.streaming.numbers import Numbers, Trend, numbers_of, trend_of
from jaxipm.streaming.stream import Members, Stream
from jaxipm.xla.lanes import VECTOR_LANES

# A round solves one set of lanes. An accelerator takes no longer for many more.
_CPU_ROUND, _ACCELERATOR_ROUND = VECTOR_LANES, 256
# Members are scored this many chunks at a time, against the anchors of this many rounds. Those two
# bound the memory.
_WINDOW_CHUNKS, _KEPT_ROUNDS = 4, 8
# Tries go in chunks of this share of the usual size, since few may be wanted.
_TRY_SHARE = 1 / 8
# What the setting up and the test, and each pass of a try, cost in iterations.
_SET_UP, _PASS, _QP_PASS = 1.2, 0.6, 1.1
# A round waits for its slowest member, which costs about this share more than the queue would.
_WAITING = 0.15
# A member is tried again once its score has risen by this share, which is more than rounding.
_RISE = 1e-7


class Start(NamedTuple):
    """Warm starts. One of NaN is ignored."""

    x: np.ndarray
    row_duals: np.ndarray


def solve_related(stream: Stream, options: dict[str, Any]) -> Iterator[Members]:
    """Like `stream.solve_all`. Where members cannot help each other, it is that."""
    lps, size = stream.stack.lps, stream.stack.size
    batched = {name for name, shape, rank in leaf_shapes(lps) if len(shape) > rank}
    own_steps = options.get("smoothing") is not None or options.get("history")
    is_small = size < 2 * _round(stream) or not (lps.c.size and lps.row_lower.size)
    if batched & {"A", "P", "ridge"} or own_steps or is_small:
        yield from stream.solve_all()
        return
    study = _Study(stream, options)
    window = _WINDOW_CHUNKS * max(stream.limit, study.round)
    for start in range(0, size, window):
        yield from study.solve(slice(start, min(start + window, size)))


def _round(stream: Stream) -> int:
    return _CPU_ROUND if stream.on_cpu else _ACCELERATOR_ROUND


class _Study:
    """What has been learnt about a batch."""

    def __init__(self, stream: Stream, options: dict[str, Any]) -> None:
        self._stream, self._lps, self._results = stream, stream.stack.lps, stream.results
        self._vertex, self._has_start = options.get("vertex"), options.get("warm_start") is not None
        self.round, self._pays = _round(stream), True
        self._pool: collections.deque[Scored] = collections.deque(maxlen=_KEPT_ROUNDS)
        self._choice = np.zeros(stream.stack.size, np.int32)
        self._trend: Trend | None = None
        self._solve_cost = 0.0
        self._pass_cost = 0 if self._vertex else _QP_PASS if isinstance(self._lps, QP) else _PASS

    def solve(self, window: slice) -> Iterator[Members]:
        """Share what pays, and solve the rest in large chunks as far as they fill them."""
        numbers, left = numbers_of(self._lps, window), np.arange(window.start, window.stop)
        if self._pays:
            left = yield from self._share(numbers, left)
        places = self._stream.usual_places
        odd = left.size % places
        split = left.size - (odd if odd <= max(self.round, places // 2) else 0)
        yield from self._solve(numbers, left[:split], places)
        yield from self._solve(numbers, left[split:], self.round)

    def _solve(self, numbers: Numbers, members: np.ndarray, places: int) -> Iterator[Members]:
        """The guesses wait where the results will go, so they take no memory."""
        start, places = (
            Start(self._results.x, self._results.row_duals),
            min(places, self._stream.limit),
        )
        for part in np.split(members, range(places, members.size, places)):
            found = self._trend.at(numbers, part) if self._trend else (np.nan, np.nan)
            with np.errstate(all="ignore"):
                start.x[part], start.row_duals[part] = found
        own = {} if self._has_start else {"warm_start": start}
        return self._stream.solve(members, places, own, {})

    def _share(self, numbers: Numbers, left: np.ndarray) -> Generator[Members, None, np.ndarray]:
        """Answer members in rounds. Returns those that are left."""
        fresh, has_paid, best = list(self._pool), False, np.full(left.size, -np.inf)
        while left.size > self.round:
            cost = 0.0
            if not fresh:
                picked = np.linspace(0, left.size - 1, self.round).astype(int)
                yield from self._solve(numbers, left[picked], self.round)
                fresh, left = [self._learn(left[picked])], np.delete(left, picked)
                cost = _WAITING * self.round * self._solve_cost
            gain = 0.0
            for scored, hopefuls in self._hopefuls(fresh, numbers, left, best):
                # A sample shows whether the rest are worth trying.
                for part in np.split(hopefuls, [] if has_paid else [self.round]):
                    if part.size and gain >= 0:
                        answered = self._try(scored, part)
                        passes = self._results.iterations[part].sum()
                        gain += answered.size * self._solve_cost - part.size * _SET_UP
                        gain -= passes * self._pass_cost
                        left = np.setdiff1d(left, answered, assume_unique=True)
                        yield answered
            # Anchors from earlier windows cost nothing, and may fail where new ones do not.
            if cost and gain <= cost:
                self._pays = has_paid or gain > 0
                break
            fresh, has_paid = [], has_paid or gain > 0
        return left

    def _hopefuls(
        self, fresh: list[Scored], numbers: Numbers, left: np.ndarray, best: np.ndarray
    ) -> list[tuple[Scored, np.ndarray]]:
        """The members whose `best` score each set of anchors raises. This notes their choice."""
        with np.errstate(all="ignore"):
            table = np.hstack([scores(scored, numbers, left) for scored in fresh])
            choice = table.argmax(axis=1)
            top, before = table[np.arange(left.size), choice], best[left - numbers.start]
            rises = (top > before) & ~(top - before < _RISE * np.abs(top))
        best[left[rises] - numbers.start] = top[rises]
        which, self._choice[left] = np.divmod(choice, self.round)
        return [(scored, left[rises & (which == k)]) for k, scored in enumerate(fresh)]

    def _try(self, scored: Scored, members: np.ndarray) -> np.ndarray:
        """Those of the members that their choice of anchor answers."""
        stream = self._stream
        places = min(stream.limit, max(self.round, int(_TRY_SHARE * stream.usual_places)))
        anchors = {"anchors": jax.device_put(scored.anchors)}
        collections.deque(stream.solve(members, places, {"choice": self._choice}, anchors), 0)
        is_open = self._results.status[members] == Status.ITERATION_LIMIT
        return members if self._vertex else members[~is_open]

    def _learn(self, solved: np.ndarray) -> Scored:
        """Make these members anchors. The first that are solved also set the trend."""
        with np.errstate(all="ignore"):
            scored = scored_anchors(self._lps, self._results, solved, not self._vertex)
            self._trend = self._trend or trend_of(self._lps, self._results, solved)
        self._solve_cost = float(np.median(self._results.iterations[solved])) + _SET_UP
        self._pool.append(scored)
        return scored
