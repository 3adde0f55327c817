"""Every set of problems whose right answers are known, in one form.

A corpus maps a range of seeds to named groups of entries. The public sets take no seeds.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.big_numbers import right_answer
from benchmarks.checks.exact import exact_answer
from benchmarks.peers.shared_matrix import reference_answers
from benchmarks.problems import big_numbers, hard_families, problem_sets, random_lps, random_qps
from benchmarks.problems.applications import APPLICATIONS
from benchmarks.problems.batches import member
from benchmarks.problems.problem_sets import Entry
from benchmarks.problems.random_lps import Answer, Case
from jaxipm import LP, Status

Groups = dict[str, list[Entry]]
# These generators are cheap, so they give this many problems for each seed.
_PER_SEED = 5
# An application's members are costly, so this many stand for it.
_MEMBERS = 4


def _entry(seed: int, case: Case, answer: Answer, may_give_up: bool = False) -> Entry:
    return Entry(str(seed), partial(LP, *case), *answer, may_give_up)


def _more(seeds: range) -> range:
    return range(_PER_SEED * seeds.start, _PER_SEED * seeds.stop)


def hard(families: dict[str, hard_families.Family], dtype: str, seeds: range) -> Groups:
    """The exact answers are those of the rounded data."""

    def entry(family: hard_families.Family, seed: int) -> Entry:
        case = Case(*(array.astype(dtype) for array in family(seed)))
        answer = exact_answer(big_numbers.as_meant(case))
        return _entry(seed, case, answer, families is hard_families.AT_THE_LIMIT)

    return {name: [entry(family, seed) for seed in seeds] for name, family in families.items()}


def big(families: tuple[str, ...], dtype: str, seeds: range) -> Groups:
    def entry(family: str, seed: int) -> Entry:
        case = big_numbers.draw(family, dtype, seed)
        return _entry(seed, case, right_answer(family, case))

    return {family: [entry(family, seed) for seed in _more(seeds)] for family in families}


def random(seeds: range) -> Groups:
    changes = {
        "integer": lambda _, case: case,
        "other units": lambda rng, case: random_lps.in_other_units(rng, case)[0],
        "outliers": random_lps.with_outliers,
    }

    def entry(change: Callable[..., Case], seed: int) -> Entry:
        rng = np.random.default_rng(seed)
        case = change(rng, random_lps.integer_lp(rng, *[(4, 7), (9, 2), (6, 5)][seed % 3]))
        return _entry(seed, case, exact_answer(case))

    return {
        name: [entry(how, seed) for seed in _more(_more(seeds))] for name, how in changes.items()
    }


def _random_qp(*recipe: object) -> LP:
    return random_qps.draw(*recipe)[0]


def quadratic(dtype: str, seeds: range) -> Groups:
    def entry(*recipe: object) -> Entry:
        return Entry(str(recipe[0]), partial(_random_qp, *recipe), *random_qps.draw(*recipe)[1])

    return {
        name: [entry(seed, dtype, other_units) for seed in _more(_more(seeds))]
        for name, other_units in (("integer", False), ("other units", True))
    }


def applications(seeds: range) -> Groups:
    def entries(problems: Case) -> list[Entry]:
        return [
            _entry(
                index,
                member(problems, index),
                Answer(Status.OPTIMAL if np.isfinite(value) else Status.INFEASIBLE, value),
            )
            for index, value in enumerate(reference_answers(member(problems, np.arange(_MEMBERS))))
        ]

    return {name: entries(make(seeds.start)) for name, make in APPLICATIONS.items()}


def public(name: str, _: range) -> Groups:
    return {name: problem_sets.SETS[name]()}


_REPORTED = "reported", "reported-big", "reported-hard"
_PUBLIC = *_REPORTED, "netlib", "shuffled", "infeasible", "unbounded", "maros-meszaros"
CORPORA: dict[str, Callable[[range], Groups]] = {
    "hard-float32": partial(hard, hard_families.IN_FLOAT32, "float32"),
    "hard-float64": partial(hard, hard_families.IN_FLOAT64, "float64"),
    "at-the-limit": partial(hard, hard_families.AT_THE_LIMIT, "float64"),
    "big-float32": partial(big, tuple(big_numbers.HUGE_FAMILIES), "float32"),
    "big-float64": partial(big, tuple(big_numbers.HUGE_FAMILIES), "float64"),
    "marginals": partial(big, tuple(big_numbers.MARGINAL_FAMILIES), "float64"),
    "random": random,
    "quadratic-float32": partial(quadratic, "float32"),
    "quadratic-float64": partial(quadratic, "float64"),
    **{name: partial(public, name) for name in _PUBLIC},
    "applications": applications,
}
