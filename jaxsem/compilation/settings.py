"""JAX's settings while the library traces or runs a program.

The process and its global settings are the user's. Those that the library depends on are set here for the calling
thread alone, and only for as long as a call lasts.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from jaxsem.errors import JaxsemError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Each is the name of one of JAX's context managers, with the value that the library needs.
_TRACING = {"numpy_rank_promotion": "allow", "numpy_dtype_promotion": "standard"}
_RUNNING = {
    "enable_x64": True,
    "disable_jit": False,
    # NaN and infinity are how a program reports a failed step or a missing value.
    "debug_nans": False,
    "debug_infs": False,
    "transfer_guard": "allow",
    "check_tracer_leaks": False,
    "debug_key_reuse": False,
    "default_matmul_precision": None,
}
# These stay the user's, and follow the work into the library's own threads.
_INHERITED = ("default_device", "default_prng_impl", "threefry_partitionable")


def jax_setting(name: str) -> Any:
    """Return the value that one of JAX's settings has in this thread."""
    return getattr(jax.config, name)


@contextlib.contextmanager
def applied(settings: dict[str, Any]) -> Iterator[None]:
    """Set JAX's settings, each named as its context manager is, for this thread."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            # Most have their value already, and setting all would cost as much as running a small program.
            if getattr(jax.config, f"jax_{name}", NotImplemented) != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


def with_standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Give NumPy's rules for mixing ranks and types to a function that is traced inside the user's own program.

    A rule for a derivative needs this too, since JAX may trace it after the function itself has returned.
    """

    @functools.wraps(function)
    def promoting(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with applied(_TRACING):
            return function(*arguments, **options)

    return promoting


def own_settings() -> contextlib.AbstractContextManager[None]:
    """Return the context in which every trace and every call of the library is made."""
    require_not_forked()
    return applied(_TRACING | _RUNNING)


def without_tracebacks() -> contextlib.AbstractContextManager[object]:
    """Return a context in which a program does not record the lines of Python that made it.

    They would put the names of the user's files into the cache, and make a program slower to lower and to load.
    """
    # Only the private form of this setting is for one thread.
    return getattr(jax._src.config, "traceback_in_locations_limit", contextlib.nullcontext)(0)


def inherited_settings() -> dict[str, Any]:
    """Return the user's settings that the library follows: the default device and the kind of random numbers."""
    return {name: jax_setting(f"jax_{name}") for name in _INHERITED}


def for_another_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return `function` bound to this thread's settings and context variables, which a new thread would not have."""
    settings, context = inherited_settings(), contextvars.copy_context()

    def bound(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with applied(settings):
            return context.copy().run(function, *arguments, **options)

    return bound


def run_callbacks_in_float64(lowered: jax.stages.Lowered) -> None:
    """Give a program's Python callbacks the library's settings. XLA calls them in its own threads, in float32."""

    def in_float64(callback: Callable[..., Any], *arguments: Any) -> Any:
        with own_settings():
            return callback(*arguments)

    # JAX has no public way to reach them. Without this list a callback fails on its result's type, and says so.
    callbacks = getattr(getattr(lowered, "_lowering", None), "compile_args", {}).get("host_callbacks", [])
    callbacks[:] = [functools.partial(in_float64, one) if callable(one) else one for one in callbacks]


def default_device() -> Any:
    """Return the device on which programs run in this thread."""
    chosen = jax_setting("jax_default_device")
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _jax_has_started() -> bool:
    # JAX has no public way to ask this without starting.
    return bool(getattr(getattr(jax._src, "xla_bridge", None), "_backends", None))


def _lost_its_threads() -> bool:
    """Return whether this process was forked, after JAX had started, before this module could watch for it."""
    try:
        return _jax_has_started() and len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


def _note_fork() -> None:
    global _forked
    _forked = _jax_has_started()


_forked = _lost_its_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_not_forked() -> None:
    """Refuse to compute in a copy of a process in which JAX had started. The copy lacks JAX's threads, and hangs."""
    if _forked:
        raise JaxsemError(
            "This process was forked from one that had already used JAX, which does not survive a fork. Start workers "
            "with multiprocessing.get_context('spawn'), or use threads. Bootstraps and studies use all cores anyway."
        )
