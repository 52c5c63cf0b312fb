"""Writing a file so that a reader sees the old content or the new, never a part."""

import contextlib
import errno
import os
import stat
import sys

from jaxsem.errors import JaxsemError


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace the file at `path` with `content`; text is written as UTF-8, with its line ends unchanged.

    A failure leaves the old file as it was. A symbolic link is followed, a replaced file keeps its permissions,
    and a device or pipe, such as `/dev/stdout`, is written to directly.
    """
    name = path_text(path)
    try:
        _write(os.path.expanduser(name), content.encode() if isinstance(content, str) else content)
    except OSError as error:
        raise JaxsemError(f"Cannot write '{name}': {_cause(error)}.") from error
    except ValueError as error:  # A null byte in the path, or text that UTF-8 cannot hold.
        raise JaxsemError(f"Cannot write {name!r}: {error}.") from error


def path_text(path: str | os.PathLike[str]) -> str:
    """A path as a string. An open file, or anything else that is not a path, is refused."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise JaxsemError(f"The place to write must be a path, not {type(path).__name__}.")
    return os.fsdecode(path)


def _write(path: str, content: bytes) -> None:
    if not os.path.basename(path):
        raise OSError(errno.EISDIR, "the path has no file name")
    try:
        existing = os.stat(path)
    except FileNotFoundError:
        _replace(os.path.realpath(path), content, permissions=None)
        return
    if (descriptor := _standard_stream(existing)) is not None:
        # Output redirected to a file: replacing or reopening it would lose what the program prints.
        for printed in filter(None, (sys.stdout, sys.stderr)):
            printed.flush()
        with open(descriptor, "wb", closefd=False) as stream:
            stream.write(content)
    elif not stat.S_ISREG(existing.st_mode):
        with open(path, "wb") as stream:
            stream.write(content)
    elif os.access(path, os.W_OK):
        _replace(os.path.realpath(path), content, stat.S_IMODE(existing.st_mode))
    else:
        raise OSError(errno.EACCES, "the file is read-only")


def _standard_stream(file: os.stat_result) -> int | None:
    """The descriptor of standard output or error, if `file` is where it goes."""
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            if file.st_ino and os.path.samestat(file, os.fstat(descriptor)):
                return descriptor
    return None


def _replace(target: str, content: bytes, permissions: int | None) -> None:
    # Not `tempfile`, whose files are private: `open` gives the permissions that the umask asks for.
    temporary = os.path.join(os.path.dirname(target), f".jaxsem-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb") as stream:
            if permissions is not None:
                with contextlib.suppress(OSError):  # Some file systems have no permissions.
                    os.chmod(temporary, permissions)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        raise


def _cause(error: OSError) -> str:
    if isinstance(error, FileNotFoundError):
        return "its folder does not exist; create the folder or choose another path"
    cause = error.strerror or str(error)
    return cause[:1].lower() + cause[1:]
