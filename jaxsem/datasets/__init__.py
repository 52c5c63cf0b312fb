"""The example data that come with the library.

- `holzinger_swineford`: the mental test scores of Holzinger and Swineford (1939), as distributed with lavaan.
- `holzinger_swineford_missing`: the same, with 12% of `x2` to `x9` blanked at random.
- `grant_white_raw`: its Grant-White rows in the original units: `x1` to `x9` times 6, 4, 8, 3, 4, 7, 23, 20, 36.
- `political_democracy`: Bollen (1989), as distributed with lavaan.
- `cloud_cover`: Bollen (1989), Table 2.5.
- `pupils`: simulated test scores of 1,192 pupils in 120 schools, from `tests/families/twolevel/make_pupils.py`.
- `questionnaire`: simulated answers to six ordinal items, with a group, a covariate and two outcomes.
"""

from pathlib import Path

import pandas as pd

from jaxsem.data import read_data
from jaxsem.errors import JaxsemError, listing, suggestion

__all__ = ["load", "names", "path"]

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """The names of the bundled data sets."""
    return sorted(file.stem for file in _FOLDER.glob("*.csv"))


def path(name: str) -> Path:
    """Where the CSV file of a bundled data set is."""
    known = names()
    if name not in known:
        raise JaxsemError(f"There is no data set '{name}'.{suggestion(name, known)} There are: {listing(known)}.")
    return _FOLDER / f"{name}.csv"


def load(name: str) -> pd.DataFrame:
    """A bundled data set, as a new data frame."""
    return read_data(path(name))
