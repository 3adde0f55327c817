"""Have CVXPY reduce a model, and read off how the LP depends on the parameters.

This is the only file that looks inside CVXPY's parametrised program, which is private to it.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from scipy.sparse import coo_array, csr_array

from jaxipm.interop.cvxpy.checks import not_linear
from jaxipm.interop.cvxpy.rewriting import with_diagonal_products

# CVXPY may store only some entries of a parameter that has one of these attributes.
_PACKED = ("symmetric", "PSD", "NSD", "diag", "sparsity")


class Rows(NamedTuple):
    """m affine functions G x + h of the variables.

    `entries` and `constants` are maps: their product with (p, 1) gives the numbers, where p is all
    the parameters, each flattened in row-major order.

    Attributes:
        rows, columns: shape (k,), where G is not always zero, sorted by row and then by column.
        entries: shape (k, len(p) + 1), the map to G at those positions.
        constants: shape (m, len(p) + 1), the map to h.
    """

    rows: np.ndarray
    columns: np.ndarray
    entries: csr_array
    constants: csr_array

    def take(self, kept: np.ndarray) -> "Rows":
        """The functions with these increasing indices."""
        starts, ends = np.searchsorted(self.rows, [kept, kept + 1])
        counts = ends - starts
        places = np.repeat(ends - counts.cumsum(), counts) + np.arange(counts.sum())
        rows = np.repeat(np.arange(kept.size), counts)
        return Rows(rows, self.columns[places], self.entries[places], self.constants[kept])


class Output(NamedTuple):
    """A result of the layer: `selection` times x, or times the constraints' multipliers."""

    shape: tuple[int, ...]
    is_dual: bool
    selection: csr_array


class Reduced(NamedTuple):
    """min c'x + d with G x + h zero in the first `equalities` rows and nonnegative below.

    `objective` has shape (n + 1, len(p) + 1), and is the map to (c, d). A maximisation is negated.
    """

    objective: csr_array
    constraints: Rows
    equalities: int
    outputs: list[Output]


class _Recorder(ConicSolver):
    """Ends CVXPY's chain of reductions before it needs the parameters' values.

    It asks for bounds as rows. Offered bounds, CVXPY also infers some for its auxiliary variables,
    and those would move the central path and take a share of the duals.
    """

    def name(self) -> str:
        return "JAXIPM_LAYER"

    def import_solver(self) -> None:
        """There is nothing to import."""

    def cite(self, data: Any) -> str:
        return ""

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return {cp.settings.PARAM_PROB: problem}, {}

    def solve_via_data(self, *arguments: Any, **options: Any) -> None:
        raise NotImplementedError("this solver only records the problem")


def variable_bounds(data: dict[str, Any]) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The bounds that go with a solver's data, at the parameters' current values."""
    program = data[cp.settings.PARAM_PROB]
    return program.lower_bounds, program.upper_bounds


def is_linear(program: Any) -> bool:
    """Whether no cone or integer got through. CVXPY misses some, such as those of `FiniteSet`."""
    has_cones = any(not isinstance(rows, cp.Zero | cp.NonNeg) for rows in program.constraints)
    return not (has_cones or program.is_mixed_integer())


def reduce(
    problem: Any,
    parameters: Sequence[Any],
    wanted: Sequence[Any],
    *,
    verbose: bool = False,
    canon_backend: str | None = None,
) -> Reduced:
    """The LP of a checked model, with an output for each `wanted` variable or constraint."""
    # Each version of CVXPY has its own way to rename and pack leaves. The rows of an extra
    # constraint, leaf == 0, show where the entries of that leaf went in any of them.
    probed = [source for source in wanted if isinstance(source, cp.Variable)]
    probed += [p for p in parameters if any(p.attributes.get(name) for name in _PACKED)]
    probes = {leaf.id: cp.Zero(leaf) for leaf in probed}
    constraints = {constraint.id: constraint for constraint in problem.constraints}
    extended = cp.Problem(problem.objective, [*constraints.values(), *probes.values()])
    program, renamed = _program(extended, verbose, canon_backend)

    ends = np.cumsum([constraint.size for constraint in program.constraints], dtype=np.int64)
    spans = {
        constraint.id: np.arange(end - constraint.size, end)
        for constraint, end in zip(program.constraints, ends, strict=True)
    }

    def rows_of(constraint: Any) -> np.ndarray:
        identity = renamed.get(constraint.id, constraint.id)
        return spans[identity] if constraint.size else np.arange(0)

    probe_rows = {identity: rows_of(probe) for identity, probe in probes.items()}
    everything = _rows(program)
    reordering = _reordering(program, parameters, everything.constants, probe_rows)
    is_kept = np.ones(program.constr_size, bool)
    for rows in probe_rows.values():
        is_kept[rows] = False
    kept = np.flatnonzero(is_kept)

    def output(source: Any) -> Output:
        is_dual = isinstance(source, cp.Constraint)
        if is_dual:
            places, weights = np.arange(source.size), np.ones(source.size)
            read, size = np.searchsorted(kept, rows_of(source)), kept.size
        else:
            probe = everything.take(probe_rows[source.id])
            places, weights = probe.rows, probe.entries.sum(axis=1)
            read, size = probe.columns, program.x.size
        places = _row_major(source.shape)[places]
        selection = csr_array((weights, (places, read)), (source.size, size))
        return Output(source.shape, is_dual, selection)

    def reordered(matrix: Any) -> csr_array:
        return (csr_array(matrix) @ reordering).sorted_indices()

    rows, columns, entries, constants = everything.take(kept)
    return Reduced(
        reordered(program.q if hasattr(program, "q") else program.c),
        Rows(rows, columns, reordered(entries), reordered(constants)),
        int(is_kept[: program.cone_dims.zero].sum()),
        [output(source) for source in wanted],
    )


def _program(problem: Any, verbose: bool, canon_backend: str | None) -> tuple[Any, dict[int, int]]:
    """CVXPY's parametrised program, and the new ids of the constraints that it renamed."""
    reducible = problem
    if hasattr(cp.settings, "COO_CANON_BACKEND") and canon_backend in (None, "COO"):
        reducible = with_diagonal_products(problem)
        canon_backend = canon_backend if reducible is problem else "COO"
    try:
        with warnings.catch_warnings():
            # Its advice, to give up the map from the parameters, does not apply to a layer.
            warnings.filterwarnings("ignore", "Your problem has too many parameters")
            data, chain, _ = reducible.get_problem_data(
                _Recorder(), enforce_dpp=True, verbose=verbose, canon_backend=canon_backend
            )
    except cp.SolverError as error:
        raise not_linear(problem) from error
    program = data[cp.settings.PARAM_PROB]
    if not is_linear(program):
        raise not_linear(problem)
    return program, getattr(chain, "compose_constr_id_map", dict)()


def _rows(program: Any) -> Rows:
    """Unfold CVXPY's tensor, whose row i + m j is the map to entry (i, j) of [G h]."""
    m, n, width = program.constr_size, program.x.size, program.total_param_size + 1
    tensor = coo_array(program.A if m else (0, width))
    tensor.sum_duplicates()
    tensor.eliminate_zeros()
    columns, rows = np.divmod(tensor.row.astype(np.int64), max(m, 1))
    in_h, in_G = columns == n, columns < n
    positions, places = np.unique(rows[in_G] * n + columns[in_G], return_inverse=True)
    return Rows(
        positions // n,
        positions % n,
        csr_array((tensor.data[in_G], (places, tensor.col[in_G])), (positions.size, width)),
        csr_array((tensor.data[in_h], (rows[in_h], tensor.col[in_h])), (m, width)),
    )


def _reordering(
    program: Any, parameters: Sequence[Any], constants: csr_array, probe_rows: dict[int, np.ndarray]
) -> csr_array:
    """The matrix that takes (p, 1) to CVXPY's own vector of parameters."""
    sources, start = np.zeros(program.total_param_size + 1, np.int64), 0
    for parameter in parameters:
        places = start + _row_major(parameter.shape)
        if parameter.id in probe_rows:
            probe = constants[probe_rows[parameter.id]].tocoo()
            # Of two mirrored entries this reads the earlier, which is in the upper triangle.
            sources[probe.col] = places.max()
            np.minimum.at(sources, probe.col, places[probe.row])
        elif parameter.size:
            sources[program.param_id_to_col[parameter.id] + np.arange(parameter.size)] = places
        start += parameter.size
    sources[-1] = start
    size = sources.size
    return csr_array((np.ones(size), (np.arange(size), sources)), (size, start + 1))


def _row_major(shape: tuple[int, ...]) -> np.ndarray:
    """The row-major index of each entry, listed in CVXPY's column-major order."""
    return np.arange(np.prod(shape, dtype=int)).reshape(shape).ravel(order="F")
