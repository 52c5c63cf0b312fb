"""Complete the study of the tests' levels in docs/levels.csv, and renew its tables in docs/replications.md.

    python docs/tools/refresh_levels.py CHECKPOINT_FOLDER

It runs each condition that has fewer than 2,000 replications there, the held-out ones first, so delete the rows that a
change outdates. It may be stopped, and resumes from the folder. Read docs/choosing.md afterwards: it quotes numbers.
"""

import sys
from pathlib import Path

import pandas as pd

from jaxsem import export_table
from jaxsem.replications import levels

DOCS = Path(__file__).parents[1]
MARKER = "<!-- The rest is written by docs/tools/refresh_levels.py. -->"
REPLICATIONS = 2000


def page(results: pd.DataFrame) -> str:
    """Return the page with the tables of these results."""
    prose = (DOCS / "replications.md").read_text("utf-8").partition(MARKER)[0]
    sections = (f"\n### {title}\n\n{export_table(table)}" for title, table in levels.tables(results).items())
    return f"{prose}{MARKER}\n{''.join(sections)}"


def stored() -> dict[levels.Condition, pd.DataFrame]:
    results = pd.read_csv(DOCS / "levels.csv").fillna({"variant": ""})
    return {levels.Condition(*key): rows for key, rows in results.groupby(list(levels.Condition._fields))}


def store(results: dict[levels.Condition, pd.DataFrame]) -> None:
    table = pd.concat([results[condition] for condition in levels.CONDITIONS if condition in results]).round(5)
    table.to_csv(DOCS / "levels.csv", index=False)
    (DOCS / "replications.md").write_text(page(table), "utf-8")


if __name__ == "__main__":
    results = stored()
    for condition in sorted(levels.CONDITIONS, key=lambda condition: condition.half != "report"):
        if condition not in results or results[condition].eval("used + failed").min() < REPLICATIONS:
            results[condition] = levels.run_condition(condition, REPLICATIONS, checkpoint=sys.argv[1])
            store(results)
