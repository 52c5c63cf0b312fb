"""Compiled programs on disk, so that a later process need neither trace nor compile them.

An entry is machine code, and loading it runs it. So nothing is loaded unless both the folder and the file belong to the
user, and nobody else can write to them. Whatever goes wrong here, the program is compiled instead.
"""

import contextlib
import functools
import os
import pickle
import re
import stat
import tempfile
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxsem.compilation import keys
from jaxsem.compilation.read_ahead import ReadAhead
from jaxsem.compilation.settings import default_device, for_another_thread, jax_setting, own_settings, usable_cores
from jaxsem.errors import JaxsemError, warn

_MOST_BYTES = 1 << 30
_OFF = ("0", "off", "false", "no")
_CHECKSUM_BYTES = 4
# The folder may hold other files too, which are never counted or deleted.
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.program|\.jaxsem-\w+\.tmp")
_ABANDONED_SECONDS = 3600

# The folder that `enable_cache` chose, or False if it turned the cache off. None leaves it to the environment.
_chosen: Path | bool | None = None
_compiling = threading.local()


def enable_cache(folder: str | os.PathLike[str] | bool | None = None) -> Path | None:
    """Choose where compiled programs are kept for later processes, and return the folder in use.

    The cache is on without this call. `enable_cache(False)`, or `JAXSEM_CACHE=off` in the environment, turns it off.

    The folder is the first of: `folder`, that of an earlier call, `$JAXSEM_CACHE`, `jaxsem` in the cache that you have
    set for JAX, and `jaxsem` in `$XDG_CACHE_HOME` or `~/.cache`. Nothing is cached, and None is returned, if you have
    turned JAX's cache off, the folder cannot be made, or someone else could write to it.
    """
    global _chosen
    if folder is False:
        _chosen = False
        return None
    if not isinstance(folder, str | os.PathLike | bool | None):
        raise JaxsemError(f"enable_cache takes the path of a folder, or False; got {folder!r}.")
    given = None if folder is True else folder
    try:
        wanted = Path(given).expanduser().absolute() if given else _wanted_folder(_chosen or None)
        if wanted is None or not jax_setting("jax_enable_compilation_cache"):
            return None
        is_private = _make_private(wanted)
    except (OSError, RuntimeError, ValueError) as error:
        if given:
            raise JaxsemError(f"Cannot keep a cache in '{given}': {error}.") from error
        return None
    _chosen = wanted
    if not is_private:
        warn(
            f"No programs are kept in '{wanted}', since it belongs to someone else or others can write to it. "
            "Choose a folder of your own, and close it to others with chmod go-w."
        )
    return wanted if is_private else None


def _wanted_folder(chosen: Path | bool | None) -> Path | None:
    if chosen is not None:
        return chosen if isinstance(chosen, Path) else None
    if named := os.environ.get("JAXSEM_CACHE"):
        return None if named.lower() in _OFF else _absolute(named)
    if (of_jax := jax_setting("jax_compilation_cache_dir")) and "://" not in str(of_jax):
        return _absolute(of_jax) / "jaxsem"
    # The XDG specification says to ignore a relative path, which would follow the working folder.
    places = (os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser("~/.cache"))
    return next((Path(place) / "jaxsem" for place in places if os.path.isabs(place)), None)


@functools.cache
def _absolute(path: str) -> Path:
    """Resolve a relative path once, so that the cache stays where it is when the working folder changes."""
    return Path(path).expanduser().absolute()


def _make_private(folder: Path) -> bool:
    """Make the folder if there is none, and return whether it is the user's alone."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return _is_private(folder.stat())


def _is_private(status: os.stat_result) -> bool:
    # Windows has no such owners and modes. There a user's profile is private by its access list.
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _folder() -> Path | None:
    """Return the folder in use, if there is one that can be trusted."""
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        folder = _wanted_folder(_chosen)
        if folder is not None and jax_setting("jax_enable_compilation_cache") and _make_private(folder):
            return folder
    return None


def load_or_compile(
    key: Callable[[], str | None], compile_now: Callable[[], jax.stages.Compiled]
) -> jax.stages.Compiled:
    """Return the program from disk if there is a sound copy. Otherwise compile it, and store it if it has a key."""
    if (folder := _folder()) is None or (name := key()) is None:
        return compile_now()
    path = folder / f"{name}.program"
    # An entry can be missing or damaged in many ways, and all have one remedy.
    with contextlib.suppress(Exception):
        program = _loaded_ahead(path) or _load(path)
        with contextlib.suppress(OSError):
            os.utime(path)
        return program
    _watch_jax_cache()
    _compiling.came_from_jax_cache = False
    program = compile_now()
    # JAX cannot serialize the whole of a program that it took from its own cache. And after an upgrade on disk, modules
    # that were imported late are not those that the key describes.
    if not _compiling.came_from_jax_cache and keys.source_digest() == keys.RUNNING_SOURCE:
        with contextlib.suppress(Exception):
            _store(path, program)
        with contextlib.suppress(OSError):
            _drop_least_used(folder)
    return program


def _loaded_ahead(path: Path) -> jax.stages.Compiled | None:
    if usable_cores() == 1:
        return None

    def load(following: Path) -> jax.stages.Compiled:
        with own_settings():
            return _load(following, may_import=False)

    # Only programs for this machine are safe to load.
    return _read_ahead(path.parent, f"{path.name[: keys.MACHINE_DIGITS]}*.program").take(path, for_another_thread(load))


_read_ahead = functools.lru_cache(maxsize=2)(ReadAhead)


@functools.cache
def _watch_jax_cache() -> None:
    def note(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _compiling.came_from_jax_cache = True

    jax.monitoring.register_event_listener(note)


def _checksum(path: Path, content: bytes | memoryview) -> bytes:
    """Return a checksum that also covers the name, so that one entry cannot stand in for another."""
    return zlib.crc32(content, zlib.crc32(path.name.encode())).to_bytes(_CHECKSUM_BYTES)


def _load(path: Path, *, may_import: bool = True) -> jax.stages.Compiled:
    # The file is checked once it is open, so that it cannot be exchanged in between. A pipe must not block the opening.
    guards = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
    with open(path, "rb", opener=lambda name, flags: os.open(name, flags | guards)) as file:
        status = os.fstat(file.fileno())
        if not (stat.S_ISREG(status.st_mode) and _is_private(status)):
            raise PermissionError(path)
        stored = file.read()
    content = memoryview(stored)[_CHECKSUM_BYTES:]
    if _checksum(path, content) != stored[:_CHECKSUM_BYTES]:
        raise ValueError(f"{path} is damaged")
    (executable, in_tree, out_tree), numbers, calls_lapack = pickle.loads(content)
    if calls_lapack:
        if not (may_import or _load_lapack.cache_info().currsize):
            raise ImportError("SciPy is not safe to import in two threads at once.")
        _load_lapack()
    backend = default_device().client
    devices = {device.id: device for device in backend.devices()}
    return serialize_executable.deserialize_and_load(
        executable, in_tree, out_tree, backend, [devices[number] for number in numbers]
    )


@functools.cache
def _load_lapack() -> None:
    """Bind LAPACK, which JAX does while it lowers a call to it, a step that a stored program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _store(path: Path, program: jax.stages.Compiled) -> None:
    serialized = serialize_executable.serialize(program)
    devices = [device.id for device in program.runtime_executable().local_devices()]  # type: ignore[union-attr]
    content = pickle.dumps((serialized, devices, b"lapack_" in serialized[0]))
    # The file is private whatever the umask. It is not synced, since the checksum finds what a crash has cut.
    descriptor, temporary = tempfile.mkstemp(".tmp", ".jaxsem-", path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(_checksum(path, content) + content)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _own_files(folder: Path) -> Iterator[Path]:
    yield from (path for path in folder.iterdir() if _OWN_FILE.fullmatch(path.name))
    # The first release also kept a cache of JAX's in here, without a bound.
    if folder.name == "jaxsem" and str(folder / "jax") != jax_setting("jax_compilation_cache_dir"):
        yield from folder.glob("jax/*-cache")


def _drop_least_used(folder: Path) -> None:
    """Delete the entries that were used longest ago until the rest fit, and what a crash left half written."""
    files = []
    for path in _own_files(folder):
        # Another process may be deleting too.
        with contextlib.suppress(OSError):
            files.append((path.lstat(), path))
    total = 0
    for status, path in sorted(files, key=lambda pair: -pair[0].st_mtime_ns):
        total += status.st_size
        if total > _MOST_BYTES or (path.suffix == ".tmp" and time.time() - status.st_mtime > _ABANDONED_SECONDS):
            with contextlib.suppress(OSError):
                path.unlink()
