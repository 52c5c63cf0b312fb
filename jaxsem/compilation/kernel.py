"""The boundary between NumPy on the host and traced JAX programs, and the choice of how each is run.

A small program runs for milliseconds and compiles for a second. So it is evaluated with NumPy until its calls have
cost as much as compiling would. The choice rests on estimates and counts, never on a clock or on what the cache
holds, so one script always gives the same digits.
"""

import contextlib
import functools
import math
import threading
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxsem.compilation import cache, keys, settings
from jaxsem.compilation.fusing import fusing
from jaxsem.compilation.recent import RecentPrograms
from jaxsem.evaluation.program import Allowance, OverrunError, Program, allowance
from jaxsem.evaluation.sizes import open_shape, opened
from jaxsem.evaluation.threads import one_matrix_thread
from jaxsem.evaluation.trace import Trace, UntranslatableError, recorded, with_sizes
from jaxsem.evaluation.translation import for_numpy, translate
from jaxsem.runtime.garbage import keep_freed_memory, without_collection
from jaxsem.runtime.switches import switched
from jaxsem.runtime.waiting import waiting

Result = TypeVar("Result")
_CPU_OPTIONS: dict[str, Any] = {
    # The older code generator compiles these programs in half the time.
    "xla_cpu_use_fusion_emitters": False,
    # This library multiplies matrices a quarter sooner, but a sum that is handed to it cannot be part of a fused loop.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # Without this pass a long sum over the cases is one vectorized loop, and its terms are never stored.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    # A program in fewer pieces loads sooner, and more pieces than this do not compile sooner.
    "xla_cpu_parallel_codegen_split_count": min(max(2 * settings.usable_cores(), 4), 32),
}
# What a user who waits for a program is told, by the package that its function is in.
_ACTIVITIES = {
    "moments": "estimating the moments",
    "pipeline": "fitting the model",
    "inference": "computing the statistics",
    "batch": "computing replications",
}
# The time to compile any program, and each of its steps.
_COMPILING_SECONDS, _COMPILING_STEP_SECONDS = 0.05, 3e-3
# So many calls are a loop that will go on, and all its programs are compiled but those that take next to no time.
_CALLS_IN_A_LOOP, _NEGLIGIBLE_SECONDS = 100, 2e-4
# Calls are given up for the compiler when their loops have cost so many times what it would.
_OVERRUN = 2
# NumPy stores arrays that XLA would never write out, so a program with one of more numbers than this is compiled.
_LARGEST_ARRAY = 1 << 25

_programs = RecentPrograms()
# A lock for each program that is being made, so that it is made once while others are made beside it.
_locks: "weakref.WeakValueDictionary[Any, threading.Lock]" = weakref.WeakValueDictionary()
_locks_guard = threading.Lock()


_expected_calls = ContextVar[float | None]("expected_calls", default=None)


def expecting(calls: float) -> Any:
    """Return a context or decorator in which each program is chosen for so many calls, whatever has run before.

    The last digits of a result depend on that choice. With infinitely many calls, everything is compiled.
    """
    return switched(_expected_calls, calls)


class _Signature(NamedTuple):
    """What tells one program from another. `leaves` has each array's shape or its formulas, type and placement."""

    kernel: "Kernel[Any]"
    tree: Any
    leaves: tuple[tuple[Any, ...], ...]
    settings: tuple[Any, ...]

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [
            jax.ShapeDtypeStruct(open_shape(shape) if isinstance(shape, str) else shape, dtype, sharding=place)
            for shape, dtype, place in self.leaves
        ]


@dataclass
class _Evaluated:
    """A program for NumPy, with the tree of its results. It is None where only the compiler will do."""

    program: Program | None = None
    results: Any = None
    calls: float = 0

    def run(self, leaves: list[Any], expected_calls: float | None) -> list[np.ndarray] | None:
        """Return the results, or None if it is cheaper to compile. Without an expectation, the calls so far count."""
        if (program := self.program) is None or program.largest > _LARGEST_ARRAY:
            return None
        if expected_calls is None:
            self.calls += 1
            if self.calls > _CALLS_IN_A_LOOP and program.seconds > _NEGLIGIBLE_SECONDS:
                return None
        compiling = _COMPILING_SECONDS + _COMPILING_STEP_SECONDS * program.length
        if (expected_calls or self.calls) * program.seconds >= compiling:
            return None
        # An iteration that does not settle can take a thousand times its usual turns.
        most = Allowance(_OVERRUN * compiling / (expected_calls or 1))
        try:
            with np.errstate(all="ignore"), one_matrix_thread(), switched(allowance, most):
                arrays = program(*[np.asarray(leaf)[()] for leaf in leaves])
        except OverrunError:
            self.calls += 0 if expected_calls else math.inf
            return None
        # A result may be a view of an argument, or a constant of the program.
        return [np.array(array) for array in arrays]


class Kernel(Generic[Result]):
    """A function of pytrees, traced once for each shape and run in float64 whatever JAX's own settings."""

    #: How often any kernel has been traced.
    all_traces = 0

    def __init__(self, function: Callable[..., Result]) -> None:
        self.function = function
        #: How often the function has been traced.
        self.traces = 0
        packages = str(getattr(function, "__module__", "")).split(".")
        self._activity = next((_ACTIVITIES[name] for name in packages if name in _ACTIVITIES), "computing")
        self.__doc__ = function.__doc__

    def __call__(self, *arguments: Any) -> Result:
        """Run the function, and return NumPy arrays."""
        results = self.on_device(*arguments)
        with waiting(self._activity):
            return jax.tree.map(np.asarray, results)

    def on_device(self, *arguments: Any) -> Result:
        """Start the function, and leave the result where it is computed."""
        with settings.own_settings():
            (signature, leaves), calls = self._signature(arguments), _expected_calls.get()
            if calls != math.inf:
                evaluated = self._program(signature, self._evaluated)
                with waiting(self._activity):
                    if (arrays := evaluated.run(leaves, calls)) is not None:
                        return jax.tree.unflatten(evaluated.results, arrays)
            compiled = self._program(signature, self._compiled)
            with waiting(self._activity):
                return compiled(*leaves)

    def _signature(self, arguments: tuple[Any, ...]) -> tuple[_Signature, list[Any]]:
        leaves, tree = jax.tree.flatten(arguments)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        described = tuple([(leaf.shape, leaf.dtype, _placement(leaf)) for leaf in leaves])
        return _Signature(self, tree, described, tuple(settings.inherited_settings().values())), leaves

    def _program(self, signature: _Signature, make: Callable[[_Signature], Any]) -> Any:
        """Return the program from memory, or else make it."""
        key = make, signature
        if (program := _programs.get(key)) is None:
            with _locks_guard:
                lock = _locks.setdefault(key, threading.Lock())
            with waiting("preparing for a model of this size", joins_previous=True), lock:
                if (program := _programs.get(key)) is None:
                    _programs.add(key, program := make(signature))
                    keep_freed_memory()
        return program

    def _evaluated(self, signature: _Signature) -> _Evaluated:
        def make() -> _Evaluated:
            trace, sizes = None, dict[str, int]()
            # A user's function may depend on a size in ways that tracing does not notice.
            if self._key(signature) is not None:
                formulas, sizes = opened(self.function, signature.tree, [shape for shape, *_ in signature.leaves])
            if sizes:
                leaves = [(formula, *rest) for formula, (_, *rest) in zip(formulas, signature.leaves, strict=True)]
                trace, results = self._program(signature._replace(leaves=tuple(leaves)), self._open_trace)
            with contextlib.suppress(UntranslatableError):
                trace, results = (with_sizes(trace, sizes), results) if trace else self._trace(signature)
                return _Evaluated(translate(trace), results)
            return _Evaluated()

        with without_collection():
            return cache.load_or_make(lambda: self._key(signature), make)

    def _open_trace(self, signature: _Signature) -> tuple[Trace | None, Any]:
        def make() -> tuple[Trace | None, Any]:
            # Whatever else is wrong will be raised by the trace for given sizes.
            with contextlib.suppress(Exception):
                return self._trace(signature)
            return None, None

        return cache.load_or_make(lambda: self._key(signature), make)

    def _trace(self, signature: _Signature) -> tuple[Trace, Any]:
        """Return the trace for NumPy, and the tree of its results."""
        with for_numpy(True), fusing(False):
            traced, results = jax.make_jaxpr(self._flat(signature), return_shape=True)(*signature.shapes)
        return recorded(traced), jax.tree.structure(results)

    def _key(self, signature: _Signature, machine: object = None) -> str | None:
        return keys.program_key(self.function, signature.tree, signature.leaves, machine)

    def _compiled(self, signature: _Signature) -> jax.stages.Compiled:
        def lowered(fuse: bool) -> jax.stages.Lowered:
            with for_numpy(False), fusing(fuse), settings.without_tracebacks(), without_collection():
                program = jax.jit(self._flat(signature)).lower(*signature.shapes)
            settings.run_callbacks_in_float64(program)
            return program

        def make() -> jax.stages.Compiled:
            """Compile with what speeds a CPU up, and without it where this version of XLA refuses."""
            if on_cpu():
                with contextlib.suppress(jax.errors.JaxRuntimeError):
                    return lowered(True).compile(_cpu_options())
            return lowered(False).compile()

        return cache.load_or_compile(lambda: self._key(signature, keys.machine()), make)

    def _flat(self, signature: _Signature) -> Callable[..., Result]:
        def flat(*traced: Any) -> Result:
            self.traces += 1
            Kernel.all_traces += 1
            return self.function(*jax.tree.unflatten(signature.tree, traced))

        flat.__name__ = getattr(self.function, "__name__", "kernel")
        return flat


def _placement(leaf: Any) -> Any:
    """Return how an array lies on the devices, or None if it is on the host or on the default device."""
    sharding = getattr(leaf, "sharding", None)
    return None if sharding is None or sharding.device_set == {settings.default_device()} else sharding


def on_cpu() -> bool:
    """Return whether compiled programs run on a CPU in this thread."""
    return bool(settings.default_device().platform == "cpu")


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Return those of `_CPU_OPTIONS` that this version of XLA has."""
    known, nothing = {}, jax.jit(lambda: None).lower()
    for name, value in _CPU_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            nothing.compile({name: value})
            known[name] = value
    return known
