"""Choose between NumPy and the compiler, from counts alone, so that a script repeats itself."""

import logging
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax

from jaxipm.interpreter import costs
from jaxipm.interpreter.program import OverBudget, Program, translate
from jaxipm.interpreter.rules import Unsupported
from jaxipm.xla.tracing import is_inside_jit

_LOGGER = logging.getLogger("jaxipm")

# A record is little more than a count, so many are kept. JAX keeps a few thousand traces itself.
_MOST_RECORDS = 1024
# Enough for the shapes that one script takes turns with. Each has about a megabyte of code.
_MOST_PROGRAMS = 64
# Programs hold index tables. This is about what importing JAX takes.
_MOST_BYTES = 2**28


@dataclass
class _Record:
    """What is known of one signature."""

    program: Program | None = None
    work: float = 0.0
    compiled: bool = False


class Tiered:
    """Like `jax.jit(function)` with positional arguments, but it starts each signature on NumPy.

    It returns NumPy arrays from that tier, and JAX arrays once it has gone to the compiler. A call
    under a transformation goes straight to `jax.jit`. So does one under `disable_jit`, `debug_nans`
    or `debug_infs`, which only JAX can honour.

    >>> Tiered(lambda x: 2 * x)(jax.numpy.float32(3))
    array(6., dtype=float32)
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static_argnums: Sequence[int] = (),
        compiler_options: dict[str, Any] | None = None,
    ) -> None:
        self._name = getattr(function, "__name__", "a function")
        self._static = frozenset(static_argnums)
        # JAX refuses compiler options on a `jit` within another.
        self._inner = jax.jit(function, static_argnums=static_argnums)
        self._jitted = jax.jit(
            function, static_argnums=static_argnums, compiler_options=compiler_options
        )
        self._records: OrderedDict[Any, _Record] = OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves([x for k, x in enumerate(arguments) if k not in self._static])
        if is_inside_jit() or any(isinstance(x, jax.core.Tracer) for x in leaves):
            return self._inner(*arguments)
        if any(
            getattr(jax.config, f"jax_{x}") for x in ("disable_jit", "debug_nans", "debug_infs")
        ):
            return self._jitted(*arguments)
        # JAX caches this trace under all that can affect it, and reuses it when it compiles. So the
        # jaxpr's identity is the signature.
        traced = self._jitted.trace(*arguments)
        record = self._record(traced.jaxpr)
        if not record.compiled:
            outcome = self._on_numpy(record, traced.jaxpr, leaves)
            if not isinstance(outcome, str):
                return jax.tree.unflatten(traced.out_tree, outcome)
            with self._lock:
                is_news, record.compiled, record.program = not record.compiled, True, None
            if is_news:
                _LOGGER.info("Compiling %s, because %s.", self._name, outcome)
        return self._jitted(*arguments)

    def clear_cache(self) -> None:
        """Forget all programs and counts, so that every signature starts on NumPy again."""
        with self._lock:
            self._records.clear()

    def _on_numpy(self, record: _Record, jaxpr: Any, leaves: Sequence[Any]) -> list[Any] | str:
        """The results, or the reason to compile."""
        if (program := record.program) is None:
            try:
                program = translate(jaxpr)
            except Unsupported as error:
                return f"NumPy cannot run {error}"
            self._keep(record, program)
        compiling = costs.COMPILE_BASE + costs.COMPILE_EQUATION * program.equations
        if program.expected_work > compiling:
            return "one call on NumPy would outlast the compiler"
        # Whatever the number of calls, this takes at most twice as long as the best choice would.
        if record.work >= compiling:
            return "it keeps being called with these shapes"
        try:
            results, work = program.run(*leaves, budget=compiling)
        except OverBudget:
            return "its loops ran too long on NumPy"
        with self._lock:
            record.work += work
        return results

    def _record(self, signature: Any) -> _Record:
        with self._lock:
            record = self._records.setdefault(signature, _Record())
            self._records.move_to_end(signature)
            while len(self._records) > _MOST_RECORDS:
                self._records.popitem(last=False)
        return record

    def _keep(self, record: _Record, program: Program) -> None:
        """Store a program, and drop those that were used longest ago. Their counts stay."""
        with self._lock:
            if record.work:
                record.work += costs.TRANSLATE_EQUATION * program.equations
            record.program = None if record.compiled else program
            count = nbytes = 0
            for other in reversed(self._records.values()):
                if other.program:
                    count, nbytes = count + 1, nbytes + other.program.nbytes
                    if count > _MOST_PROGRAMS or nbytes > _MOST_BYTES:
                        other.program = None
