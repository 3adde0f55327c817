"""Solve a batch: scale each problem, run the method, and return to the user's units."""

from jaxipm.engine.program import Engine
from jaxipm.engine.records import Equilibrated, Options, PairDuals, Problem, Result

__all__ = ["Engine", "Equilibrated", "Options", "PairDuals", "Problem", "Result"]
