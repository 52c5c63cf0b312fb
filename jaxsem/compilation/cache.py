"""Compiled programs on disk.

JAX's own cache is found by the traced program, and tracing takes longer than a fit. This one is found by the
arguments' shapes, so it serves only programs made of the library's own code. JAX's cache serves the others.
"""

import contextlib
import dataclasses
import hashlib
import os
import pickle
import platform
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxsem.atomic import write_atomically
from jaxsem.errors import JaxsemError

_MOST_BYTES = 1 << 30
_CHECKSUM_BYTES = 32
_folder: Path | None = None


def jax_setting(name: str) -> Any:
    return getattr(jax.config, name)


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that later processes need not compile them. Returns the folder in use.

    The folder is the first of: `folder`, `$JAXSEM_CACHE`, the cache that you have set for JAX, and `jaxsem` in
    `$XDG_CACHE_HOME` or `~/.cache`. Its entries are programs, so use a folder that only you can write to.
    Nothing is cached, and None is returned, if you have turned JAX's cache off or the folder cannot be made.
    """
    global _folder
    _folder = None
    if not jax_setting("jax_enable_compilation_cache"):
        return None
    users_own = jax_setting("jax_compilation_cache_dir")
    try:
        chosen = Path(folder or os.environ.get("JAXSEM_CACHE") or _default_folder(users_own)).expanduser().absolute()
        chosen.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        if folder is not None:
            raise JaxsemError(f"Cannot keep a cache in '{folder}': {error}.") from error
        return None
    if not users_own and os.access(chosen, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(chosen / "jax"))
    _folder = chosen
    return chosen


def _default_folder(users_own: str | None) -> Path:
    if users_own and "://" not in users_own:
        return Path(users_own) / "jaxsem"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsem"


def load_or_compile(name: str, tree: Any, leaves: list[Any], compile_now: Callable[[], Any]) -> Any:
    """The program for these arguments: from disk where there is a sound copy, else compiled and stored."""
    if _folder is None:
        return compile_now()
    path = _entry(_folder, name, tree, leaves)
    if path is None:
        with warnings.catch_warnings():
            # JAX compiles anew past an entry that it cannot read or write.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            return compile_now()
    from jax.experimental import serialize_executable

    # Whatever is wrong with an entry, compiling gives the right program.
    with contextlib.suppress(Exception):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_CHECKSUM_BYTES:]).digest() == stored[:_CHECKSUM_BYTES]:
            if b"lapack" in stored:
                _load_lapack()
            return serialize_executable.deserialize_and_load(*pickle.loads(stored[_CHECKSUM_BYTES:]))
    with _kept_out_of_jax_cache():
        program = compile_now()
    with contextlib.suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(program))
        write_atomically(path, hashlib.sha256(content).digest() + content)
        _drop_oldest(path.parent)
    return program


def _kept_out_of_jax_cache() -> Any:
    """A program that came out of JAX's cache cannot be serialized whole. Only this private setting is per thread."""
    setting = getattr(jax._src.config, "persistent_cache_min_compile_time_secs", contextlib.nullcontext)
    return setting(float("inf"))


@cache
def _load_lapack() -> None:
    """JAX binds LAPACK while it lowers a call to it, a step that a stored program skips."""
    jax.jit(jax.numpy.linalg.eigh).lower(np.eye(2))


def _drop_oldest(folder: Path) -> None:
    entries = sorted(((path.stat(), path) for path in folder.glob("*.program")), key=lambda pair: -pair[0].st_mtime)
    for total, (_, path) in zip(np.cumsum([stat.st_size for stat, _ in entries]), entries, strict=True):
        if total > _MOST_BYTES:
            path.unlink()


class _ForeignCodeError(Exception):
    """The program depends on code outside the library, which may differ in another process."""


def _entry(folder: Path, name: str, tree: Any, leaves: list[Any]) -> Path | None:
    if jax.device_count() > 1 or jax_setting("jax_default_device") is not None:
        return None
    try:
        parts = (_environment(), name, _describe_tree(tree), [(leaf.shape, str(leaf.dtype)) for leaf in leaves])
    except _ForeignCodeError:
        return None
    return folder / f"{hashlib.sha256(repr(parts).encode()).hexdigest()}.program"


def _describe_tree(tree: Any) -> Any:
    node = tree.node_data()
    if node is None:
        return "*"
    return _type_name(node[0]), _describe(node[1]), [_describe_tree(child) for child in tree.children()]


def _describe(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    if dataclasses.is_dataclass(value):
        compared = [field.name for field in dataclasses.fields(value) if field.compare]
        return _type_name(type(value)), [_describe(getattr(value, name)) for name in compared]
    raise _ForeignCodeError


def _type_name(kind: type) -> str:
    if kind.__module__.partition(".")[0] not in ("jaxsem", "builtins"):
        raise _ForeignCodeError
    return f"{kind.__module__}.{kind.__qualname__}"


@cache
def _environment() -> str:
    """Everything besides its arguments that a compiled program depends on."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    settings = (
        jax_setting("jax_default_prng_impl"),
        jax_setting("jax_threefry_partitionable"),
        os.environ.get("XLA_FLAGS"),
    )
    versions = (jax.__version__, jaxlib.__version__, np.__version__, platform.python_version())
    digest.update(repr((settings, versions, jax.devices()[0].device_kind, _processor())).encode())
    return digest.hexdigest()


def _processor() -> str:
    """The instruction set: a home folder may be shared by machines that differ in it."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {platform.node()}"
