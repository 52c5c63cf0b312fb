"""Any source of cases to a pandas data frame."""

from typing import Any

import pandas as pd

READ_OPTIONS = ("na_values", "sep", "decimal", "encoding", "header", "sheet")


def read_data(source: Any, **options: Any) -> pd.DataFrame:
    """A frame, a dict of columns or a CSV file as a data frame."""
    if isinstance(source, pd.DataFrame | dict):
        return pd.DataFrame(source)
    return pd.read_csv(source, **{name: value for name, value in options.items() if value is not None})
