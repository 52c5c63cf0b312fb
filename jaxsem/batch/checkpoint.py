"""Finished chunks on disk, so that a study can be resumed or extended.

A folder holds `manifest.json` (the format, its version, the seed, and what identifies the design) and a file
`chunk-FIRST-END.npz` of plain arrays for each run of replications.
"""

import io
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxsem.atomic import write_atomically
from jaxsem.batch.job import Results
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.version import __version__

FORMAT, VERSION = "jaxsem-checkpoint", 1
_MANIFEST = "manifest.json"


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
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise JaxsemError(f"Cannot make the checkpoint folder '{self.folder}': {error}.") from error
            self._manifest = {
                "format": FORMAT,
                "version": VERSION,
                "jaxsem": __version__,
                "seed": seed,
                "design": design,
            }
            write_atomically(self.folder / _MANIFEST, json.dumps(self._manifest, indent=1))
            return
        stored = self._manifest["design"]
        differing = [name for name in {**stored, **design} if not _same(stored.get(name), design.get(name))]
        if seed != self.seed:
            differing.insert(0, "seed")
        if differing:
            raise self._refuse(f"comes from another study, which differs in: {listing(differing)}")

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
        content = io.BytesIO()
        np.savez(content, **results)  # type: ignore[arg-type]
        write_atomically(
            self.folder / f"chunk-{first:010d}-{first + len(results['status']):010d}.npz", content.getvalue()
        )


def _same(stored: Any, current: Any) -> bool:
    if all(isinstance(one, list) and all(isinstance(item, float) for item in one) for one in (stored, current)):
        rounding = 1e-15 * max(map(abs, stored), default=0.0)
        return len(stored) == len(current) and bool(np.allclose(stored, current, rtol=1e-9, atol=rounding))
    return bool(stored == current)
