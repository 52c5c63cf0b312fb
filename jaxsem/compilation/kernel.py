"""The boundary between NumPy on the host and compiled JAX programs."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from jaxsem.compilation import cache
from jaxsem.compilation.fusing import fusing
from jaxsem.compilation.recent import RecentPrograms

Result = TypeVar("Result")
_programs = RecentPrograms()
_CPU_OPTIONS: dict[str, Any] = {
    # The older code generator compiles these programs in half the time.
    "xla_cpu_use_fusion_emitters": False,
    # A sum that is handed to a library cannot be part of a fused loop.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


class Kernel(Generic[Result]):
    """A function of pytrees, compiled once for each shape and run in float64 whatever JAX's own setting.

    Unless `optimized`, it compiles three times as fast on a CPU, and all but its matrix products run slower.
    """

    #: How often any kernel has been traced.
    all_traces = 0

    def __init__(self, function: Callable[..., Result], *, optimized: bool = True) -> None:
        self.function, self.optimized = function, optimized
        self.name = f"{function.__module__}.{function.__qualname__}" + ("" if optimized else ", unoptimized")
        #: How often the function has been traced.
        self.traces = 0
        self._lock = threading.Lock()
        self.__doc__ = function.__doc__

    def __call__(self, *arguments: Any) -> Result:
        """Run it, and return NumPy arrays."""
        return jax.tree.map(np.asarray, self.on_device(*arguments))

    def on_device(self, *arguments: Any) -> Result:
        """Run it, and leave the result where it was computed."""
        leaves, tree = jax.tree.flatten(arguments)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        signature = (self, tree, shapes, cache.jax_setting("jax_default_device"))
        with jax.enable_x64(True):
            if (program := _programs.get(signature)) is None:
                with self._lock:
                    program = _programs.get(signature) or self._compile(tree, leaves)
                    _programs.add(signature, program)
            return program(*leaves)

    def _compile(self, tree: Any, leaves: list[Any]) -> Callable[..., Result]:
        def lowered(fuse: bool) -> Any:
            @functools.wraps(self.function)
            def flat(*traced: Any) -> Result:
                self.traces += 1
                Kernel.all_traces += 1
                with fusing(fuse):
                    return self.function(*jax.tree.unflatten(tree, traced))

            return jax.jit(flat).lower(*leaves)

        return cache.load_or_compile(self.name, tree, leaves, lambda: _compiled(lowered, self.optimized))


def on_cpu() -> bool:
    """Whether programs run on a CPU by default."""
    device = cache.jax_setting("jax_default_device") or jax.devices()[0]
    return getattr(device, "platform", device) == "cpu"


def _compiled(lowered: Callable[[bool], Any], optimized: bool) -> Any:
    """Compile with what speeds a CPU up, and without it where this version of XLA refuses."""
    if on_cpu():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered(True).compile(_cpu_options() | ({} if optimized else {"xla_backend_optimization_level": 0}))
    return lowered(False).compile()


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Those of `_CPU_OPTIONS` that this version of XLA has."""
    known, nothing = {}, jax.jit(lambda: None).lower()
    for name, value in _CPU_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            nothing.compile({name: value})
            known[name] = value
    return known
