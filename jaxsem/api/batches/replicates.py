"""What a bootstrap and a Monte Carlo study have in common."""

from collections.abc import Iterator, Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from jaxsem.api.options import flag
from jaxsem.api.results import Displayed, Saveable
from jaxsem.batch.job import Results
from jaxsem.errors import JaxsemError
from jaxsem.report import Block, Facts, Note, Summary
from jaxsem.status import Status


class Replicates(Displayed, Saveable):
    """Many fits of one model. A fit that did not converge has NaN for all its numbers."""

    _noun: str

    def __init__(self, results: Results, names: Sequence[str], tests: Sequence[str], seed: int) -> None:
        self._results, self._names, self._tests = results, list(names), list(tests)
        #: The seed that was given, or the one chosen at random.
        self.seed = seed
        for array in results.values():
            array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.status)

    def _frame(self, name: str, columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(
            self._results.get(name, np.nan), pd.RangeIndex(len(self), name=self._noun), columns, copy=True
        )

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each fit, and a column for each free or defined parameter: `visual=~x2`, then `visual=~x2.g2`."""
        return self._frame("estimates", self._names)

    @property
    def statistics(self) -> pd.DataFrame:
        """A row for each fit, and a column for each test."""
        return self._frame("statistic", self._tests)

    @property
    def status(self) -> np.ndarray:
        """How each fit ended, as the numbers of `Status`."""
        return self._results["status"]

    @property
    def converged(self) -> np.ndarray:
        """Whether each fit converged."""
        return self.status == Status.CONVERGED

    @property
    def admissible(self) -> np.ndarray:
        """Whether each fit converged with no negative variance or impossible correlation."""
        return self._results["admissible"]

    def _used(self, admissible_only: bool) -> np.ndarray:
        return self.admissible if flag("admissible_only", admissible_only) else self.converged

    def _number(self, number: object) -> int:
        if not isinstance(number, Integral) or not 0 <= int(number) < len(self):
            raise JaxsemError(f"The {self._noun}s are numbered from 0 to {len(self) - 1}; got {number!r}.")
        return int(number)

    def _accounting(self, admissible_only: bool = False) -> Iterator[Block]:
        """The counts, and the rule applied to them."""
        codes, counts = np.unique(self.status[~self.converged], return_counts=True)
        rows: list[tuple[str, object]] = [(f"{self._noun.capitalize()}s", len(self)), ("Seed", str(self.seed))]
        rows.append(("Not converged", int(counts.sum())))
        rows += [
            (f"  {str(Status(code)).replace('_', ' ')}", int(count)) for code, count in zip(codes, counts, strict=True)
        ]
        rows.append(("Converged but not admissible", int((self.converged & ~self.admissible).sum())))
        yield Facts(None, [*rows, ("Used", int(self._used(admissible_only).sum()))])
        inadmissible = "are left out too" if admissible_only else "are kept, unless you pass admissible_only=True"
        yield Note(f"{self._noun.capitalize()}s that did not converge are left out. Inadmissible ones {inadmissible}.")

    def summary(self) -> Summary:
        """The counts and the main tables, as text that shows as tables in a notebook."""
        return Summary.of(self._document())
