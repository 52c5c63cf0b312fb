"""Finished chunks on disk, so that a study can be resumed or extended.

A folder holds `manifest.json` (the format, its version, the seed, and what identifies the design) and a file
`chunk-FIRST-END.npz` of plain arrays for each run of replications. The empty file `.lock` is locked by the run
that is using the folder.
"""

import contextlib
import io
import json
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsem.atomic import write_atomically
from jaxsem.batch.job import Results
from jaxsem.compilation.keys import RUNNING_SOURCE
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.version import __version__

FORMAT, VERSION = "jaxsem-checkpoint", 1
_MANIFEST, _LOCK = "manifest.json", ".lock"
_REPLICATIONS_COMPARED = 5


class Checkpoint:
    """Opening a folder changes nothing in it. `seed` is the stored one, or None for a new folder."""

    def __init__(self, folder: Any) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise JaxsemError(f"checkpoint takes the path of a folder; got {folder!r}.")
        self.folder = Path(folder).expanduser()
        self._manifest = self._read_manifest()
        self.seed: int | None = self._manifest.get("seed")

    def _refuse(self, reason: str) -> JaxsemError:
        return JaxsemError(
            f"The checkpoint folder '{self.folder}' {reason}. It is left as it was; choose another folder."
        )

    def _read_manifest(self) -> dict[str, Any]:
        try:
            names = (
                [name for name in os.listdir(self.folder) if not name.startswith(".")] if self.folder.exists() else []
            )
            if not names:
                return {}
            if _MANIFEST not in names:
                raise self._refuse("holds other files")
            manifest = json.loads((self.folder / _MANIFEST).read_bytes())
        except (OSError, UnicodeError, json.JSONDecodeError) as error:
            raise self._refuse(f"cannot be read ({error})") from error
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            raise self._refuse("is not jaxsem's")
        if manifest.get("version") != VERSION:
            raise self._refuse(f"has format version {manifest.get('version')}, and this jaxsem reads version {VERSION}")
        if not isinstance(manifest.get("seed"), int) or not isinstance(manifest.get("design"), dict):
            raise self._refuse("has a damaged manifest")
        return manifest

    def claim(self, seed: int, design: dict[str, Any]) -> None:
        """Take the folder for this design, or refuse it. Lists of floats in `design` need only be close."""
        if not self._manifest:
            manifest = {"format": FORMAT, "version": VERSION, "jaxsem": __version__, "seed": seed, "design": design}
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                _write_unless_present(self.folder / _MANIFEST, json.dumps(manifest, indent=1))
            except OSError as error:
                raise JaxsemError(f"Cannot make the checkpoint folder '{self.folder}': {error}.") from error
            # Another run may have been quicker.
            self._manifest = self._read_manifest()
            self.seed = self._manifest.get("seed")
        stored = self._manifest.get("design", {})
        differing = [name for name in {**stored, **design} if not _same(stored.get(name), design.get(name))]
        if seed != self.seed:
            differing.insert(0, "seed")
        if differing:
            raise self._refuse(f"comes from another study, which differs in: {listing(differing)}")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out of a claimed folder. The system ends the lock with the process, however that ends.

        Where there are no locks, the manifest still keeps out every other study, and two runs of the same study write
        the same replications.
        """
        with contextlib.ExitStack() as stack:
            try:
                if sys.platform != "win32":
                    import fcntl

                    file = stack.enter_context(open(self.folder / _LOCK, "ab"))
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    # Closing would not release it while a forked process has the file open.
                    stack.callback(fcntl.flock, file, fcntl.LOCK_UN)
            except BlockingIOError:
                raise JaxsemError(
                    f"The checkpoint folder '{self.folder}' is in use by another run. Wait for that to end, or choose "
                    "another folder."
                ) from None
            except OSError:  # The folder is read-only, or its file system has no locks.
                pass
            # Until now another run could add to the manifest.
            self._manifest = self._own_manifest()
            yield

    def _own_manifest(self) -> dict[str, Any]:
        """Return the manifest as it is now, or refuse if it is no longer this study's."""
        present = self._read_manifest()
        if any(present.get(part) != self._manifest.get(part) for part in ("seed", "design")):
            raise self._refuse("was emptied or taken by another study while this one ran")
        return present

    def require_functions(self, digests: list[str], compute: Callable[[range], Results]) -> None:
        """Refuse the folder if its replications come from other functions of the user's than those with `digests`.

        Digests can be compared only if the same code made them. Otherwise some stored replications are computed again.
        """
        present = {"code": f"{RUNNING_SOURCE} jax {jax.__version__}", "digests": digests}
        stored = self._manifest.get("functions")
        if not digests or stored == present:
            return
        comparable = isinstance(stored, dict) and stored.get("code") == present["code"]
        if comparable or not self._is_reproduced_by(compute):
            raise self._refuse("comes from another study, which differs in: your functions")
        self._manifest["functions"] = present
        if os.access(self.folder, os.W_OK):
            write_atomically(self.folder / _MANIFEST, json.dumps(self._manifest, indent=1))

    def _is_reproduced_by(self, compute: Callable[[range], Results]) -> bool:
        """Return whether most of the first few stored replications that converged come out the same again."""
        for first, stored in self.chunks(sys.maxsize):
            if not len(rows := np.flatnonzero(np.isfinite(stored["estimates"]).any(1))[:_REPLICATIONS_COMPARED]):
                continue
            found, agree = compute(range(first, first + rows[-1] + 1)), np.ones(len(rows), bool)
            for name in stored.keys() & found.keys() & {"estimates", "se", "statistic"}:
                old, new = stored[name][rows], found[name][rows]
                if old.shape != new.shape:
                    return False
                scale = np.abs(np.nan_to_num(old)).max(0)
                agree &= np.isclose(new, old, rtol=0, atol=1e-4 * scale + 1e-9, equal_nan=True).all(1)
            # Another release may find a better minimum in a hard sample.
            return bool(agree.mean() > 0.5)
        return True

    def chunks(self, total: int) -> Iterator[tuple[int, Results]]:
        """The sound chunks that begin below `total`, each with its first replication's number."""
        for path in sorted(self.folder.glob("chunk-*.npz")):
            named = re.fullmatch(r"chunk-(\d+)-(\d+)\.npz", path.name)
            if named is None or int(named[1]) >= total:
                continue
            try:
                with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as stored:
                    results = dict(stored)
                lengths = {len(array) for array in results.values()}
                if lengths != {int(named[2]) - int(named[1])} or not {"estimates", "status"} <= set(results):
                    raise ValueError("it is not whole")
            except Exception:  # A cut file fails in many ways, and all have one remedy.
                warn(f"The checkpoint file '{path.name}' is damaged, so its replications are computed again.")
                path.unlink(missing_ok=True)
            else:
                yield int(named[1]), results

    def save(self, first: int, results: Results) -> None:
        """Store the replications that begin with number `first`."""
        self._own_manifest()
        content = io.BytesIO()
        np.savez(content, **results)  # type: ignore[arg-type]
        write_atomically(
            self.folder / f"chunk-{first:010d}-{first + len(results['status']):010d}.npz", content.getvalue()
        )


def _write_unless_present(path: Path, text: str) -> None:
    """Make a file, unless there is one. Of several runs that try at once, exactly one succeeds."""
    whole = path.with_name(f".{os.urandom(8).hex()}.tmp")
    write_atomically(whole, text)
    try:
        os.link(whole, path)
    except FileExistsError:
        pass
    except OSError:  # This file system has no hard links.
        with contextlib.suppress(FileExistsError), open(path, "x", encoding="utf-8") as file:
            file.write(text)
    finally:
        whole.unlink()


def _same(stored: Any, current: Any) -> bool:
    if all(isinstance(one, list) and all(isinstance(item, float) for item in one) for one in (stored, current)):
        rounding = 1e-15 * max(map(abs, stored), default=0.0)
        return len(stored) == len(current) and bool(np.allclose(stored, current, rtol=1e-9, atol=rounding))
    return bool(stored == current)
