"""Solve a few members of a batch, and answer as many others as possible from their solutions.

A pilot shows whether that pays, and it goes on in rounds while it does. The rest are then solved,
from a guess that the anchors give if that helped in the pilot.
Every choice is made from counts, never from a clock, so the same input gives the same output.
"""

import collections
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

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
# With fewer rounds' worth left than this, the guess is not worth a round to test it.
_FEW_ROUNDS = 8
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
    yield from _Study(stream, options).solve_all()


def _round(stream: Stream) -> int:
    return _CPU_ROUND if stream.on_cpu else _ACCELERATOR_ROUND


def _sample(members: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """This many of the members, evenly spread, and the others."""
    places = np.linspace(0, members.size - 1, count).astype(int)
    return members[places], np.delete(members, places)


class _Study:
    """What has been learnt about a batch. Costs and gains are counted in iterations."""

    def __init__(self, stream: Stream, options: dict[str, Any]) -> None:
        self._stream, self._lps, self._results = stream, stream.stack.lps, stream.results
        self._vertex, self._has_start = options.get("vertex"), options.get("warm_start") is not None
        self._round, self._pays = _round(stream), True
        self._pool: collections.deque[Scored] = collections.deque(maxlen=_KEPT_ROUNDS)
        self._choice = np.zeros(stream.stack.size, np.int32)
        self._trend: Trend | None = None
        self._solve_cost = 0.0
        self._pass_cost = 0 if self._vertex else _QP_PASS if isinstance(self._lps, QP) else _PASS

    def solve_all(self) -> Iterator[Members]:
        members = yield from self._pilot(np.arange(self._stream.stack.size))
        size = _WINDOW_CHUNKS * max(self._stream.limit, self._round)
        for left in np.split(members, range(size, members.size, size)):
            if self._pays and left.size:
                left = yield from self._share(left)
            # A few members are not worth a large chunk's results, or its compilation.
            places = self._stream.usual_places
            odd = left.size % places
            split = left.size - (odd if odd <= max(self._round, _TRY_SHARE * places) else 0)
            yield from self._solve(left[:split], places)
            yield from self._solve(left[split:], self._round)

    def _pilot(self, members: np.ndarray) -> Generator[Members, None, np.ndarray]:
        """Learn from one sample, and test that on another. Returns the members that are left."""
        anchors, members = _sample(members, self._round)
        yield from self._solve(anchors, self._round)
        tested, members = _sample(members, self._round)
        unscored = np.full(tested.size, -np.inf)
        answered, gain = self._try(
            [self._learn(anchors)], numbers_of(self._lps, tested), tested, unscored
        )
        yield answered
        self._pays, tested = gain > self._round_cost, np.setdiff1d(tested, answered)
        if not self._has_start:
            self._trend = trend_of(self._lps, self._results, anchors)
        # If most were answered, the others are no fair test of the guess.
        if 2 * tested.size < self._round or self._pays or members.size < _FEW_ROUNDS * self._round:
            return np.insert(members, np.searchsorted(members, tested), tested)
        yield from self._solve(tested, self._round)
        if self._cost(tested) + _SET_UP > self._solve_cost:
            self._trend = None
        return members

    def _solve(self, members: np.ndarray, places: int) -> Iterator[Members]:
        """The guesses wait where the results will go, so they take no memory."""
        start, is_round = Start(self._results.x, self._results.row_duals), places == self._round
        places = min(places, self._stream.limit)
        # Rounds share one program, with or without a guess.
        if self._has_start or not (self._trend or is_round):
            return self._stream.solve(members, places, {}, {})
        for first in range(0, members.size, places):
            part = members[first : first + places]
            guess = self._trend.at(numbers_of(self._lps, part)) if self._trend else (np.nan, np.nan)
            with np.errstate(all="ignore"):
                start.x[part], start.row_duals[part] = guess
        return self._stream.solve(members, places, {"warm_start": start}, {})

    def _share(self, left: np.ndarray) -> Generator[Members, None, np.ndarray]:
        """Answer members in rounds, first from the anchors so far. Returns those that are left."""
        numbers, best = numbers_of(self._lps, left), np.full(left.size, -np.inf)
        fresh, cost, self._pays = list(self._pool), -np.inf, False
        while True:
            answered, gain = self._try(fresh, numbers, left, best)
            yield answered
            left, self._pays = np.setdiff1d(left, answered, True), self._pays or gain > 0
            if gain <= cost or left.size <= self._round:
                return left
            anchors, left = _sample(left, self._round)
            yield from self._solve(anchors, self._round)
            fresh, cost = [self._learn(anchors)], self._round_cost

    def _try(
        self, fresh: list[Scored], numbers: Numbers, members: np.ndarray, best: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Try the members whose `best` score rises. Returns those answered, and the gain."""
        stream, rows = self._stream, np.searchsorted(numbers.members, members)
        with np.errstate(all="ignore"):
            table = np.hstack([scores(scored, numbers, rows) for scored in fresh])
            choice = table.argmax(axis=1)
            top, before = table[np.arange(rows.size), choice], best[rows]
            rises = (top > before) & ~(top - before < _RISE * np.abs(top))
        best[rows[rises]] = top[rises]
        which, self._choice[members] = np.divmod(choice, self._round)

        places = min(stream.limit, max(self._round, int(_TRY_SHARE * stream.usual_places)))
        for k, scored in enumerate(fresh):
            own, shared = {"choice": self._choice}, {"anchors": scored.anchors}
            collections.deque(stream.solve(members[rises & (which == k)], places, own, shared), 0)
        tried = members[rises]
        is_open = self._results.status[tried] == Status.ITERATION_LIMIT
        answered = tried if self._vertex else tried[~is_open]
        cost = tried.size * _SET_UP + self._results.iterations[tried].sum() * self._pass_cost
        return answered, answered.size * self._solve_cost - cost

    def _learn(self, solved: np.ndarray) -> Scored:
        """Make these members anchors."""
        with np.errstate(all="ignore"):
            self._pool.append(scored_anchors(self._lps, self._results, solved, not self._vertex))
        self._solve_cost = self._cost(solved)
        return self._pool[-1]

    @property
    def _round_cost(self) -> float:
        return _WAITING * self._round * self._solve_cost

    def _cost(self, solved: np.ndarray) -> float:
        """That of a typical one of these members."""
        return float(np.median(self._results.iterations[solved])) + _SET_UP
