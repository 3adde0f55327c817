"""What `solve` needs of a method."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxipm.ipm.regularisation import balance_for
from jaxipm.ipm.run import Run, State
from jaxipm.linalg.systems.kkt import LEAST_SHIFT


class Method(abc.ABC):
    """A rule for choosing steps. Methods are frozen pytrees whose leaves are their parameters."""

    @abc.abstractmethod
    def _iterate(self, run: Run, state: State) -> tuple[State, Array]:
        """Update mu once and step the running lanes. Parameters have shape (lanes,) or (1,).

        The mask has the lanes that finished an iteration, and did not only pause for another.
        """

    def _memory(self, mu: Array) -> Any:
        """What to keep between iterations, at a start whose mean product is `mu`."""
        return None

    @abc.abstractmethod
    def _default_max_iter(self, pairs: int) -> int:
        """An iteration limit for a problem with at most this many pairs."""

    def _first_regularisation(self, tol: Array) -> tuple[float, Array | float]:
        """The shift and the balance to start with."""
        return LEAST_SHIFT, balance_for(tol)

    def _valid(self) -> Array:
        """Where the parameters are in range: the check that traced ones escape at construction."""
        return jnp.asarray(True)
