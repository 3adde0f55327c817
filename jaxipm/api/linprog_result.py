"""What `linprog` returns: a pytree that also reads like SciPy's dictionary."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxipm.problem.arrays import is_traced
from jaxipm.solution import Solution

_KEYS = (
    *("message", "success", "status", "fun", "x", "nit", "slack", "con"),
    *("lower", "upper", "eqlin", "ineqlin"),
)
# A longer array is printed by its ends, so that a result fits on a screen.
_MOST_PRINTED = 20


class Constraints(NamedTuple):
    """How far each constraint is from binding, and the objective's derivative by its bound."""

    residual: Array
    marginals: Array

    def __getitem__(self, key: Any) -> Any:
        return self._asdict()[key] if isinstance(key, str) else tuple.__getitem__(self, key)

    def keys(self) -> tuple[str, ...]:
        return self._fields


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class LinprogResult(Mapping[str, Any]):
    """The fields of SciPy's result, as a pytree. `result.x` and `result["x"]` are the same.

    Attributes:
        solution: the `Solution` underneath, with the residuals, the rays and the history. Its rows
            are those of `A_ub`, then those of `A_eq`.
    """

    solution: Solution
    ineqlin: Constraints
    eqlin: Constraints
    lower: Constraints
    upper: Constraints

    @property
    def x(self) -> Array:
        return self.solution.x

    @property
    def fun(self) -> Array:
        return self.solution.objective

    @property
    def status(self) -> Array:
        return self.solution.status

    @property
    def success(self) -> Array:
        return self.solution.success

    @property
    def message(self) -> str:
        return self.solution.message

    @property
    def nit(self) -> Array:
        return self.solution.iterations

    @property
    def slack(self) -> Array:
        """`b_ub - A_ub @ x`."""
        return self.ineqlin.residual

    @property
    def con(self) -> Array:
        """`b_eq - A_eq @ x`."""
        return self.eqlin.residual

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise KeyError(key)
        return getattr(self, key)

    def __contains__(self, key: object) -> bool:
        return key in _KEYS and (key != "message" or _is_one_status(self.status))

    def __iter__(self) -> Iterator[str]:
        return (key for key in _KEYS if key in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def keys(self) -> Any:
        """The names of SciPy's fields. Only a single, concrete result has a `message`."""
        return dict.fromkeys(self).keys()

    def __repr__(self) -> str:
        return _table(self)


def _is_one_status(status: Any) -> bool:
    """JAX also builds results from tracers, batches, tangents and placeholders."""
    is_concrete = isinstance(status, Array | np.ndarray | np.generic) and not is_traced(status)
    return is_concrete and status.shape == () and status.dtype.kind == "i"


def _table(fields: Any) -> str:
    """One field below the other, with the colons aligned."""
    names = list(fields.keys())
    width, lines = max(map(len, names)), []
    for name in names:
        value = fields[name]
        with np.printoptions(threshold=_MOST_PRINTED):
            text = _table(value) if isinstance(value, Constraints) else str(value)
        lines.append(f"{name:>{width}}: " + text.replace("\n", "\n" + " " * (width + 2)))
    return "\n".join(lines)
