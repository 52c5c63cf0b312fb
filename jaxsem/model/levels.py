"""The default means of a two-level model, in which only the sum of a variable's means at the two levels matters."""

from collections.abc import Collection

from jaxsem.model.table import ParameterTable, Row


def place_means(table: ParameterTable) -> None:
    """Leave each mean free at one level only, which is level 2 wherever there is a choice.

    What the text says is kept. The table is not yet numbered, and one without levels is not changed.
    """
    if table.levels == 1:
        return
    rows = [[row for row in table.rows if row.group == number] for number in range(len(table.groups))]
    for number, sample in enumerate(table.of_samples):
        lower, upper = rows[2 * number : 2 * number + 2]
        for row in upper:
            # A covariate of level 2 that level 1 explains has a mean that depends on the model there.
            if row.op == "~1" and row.given and row.lhs not in sample.covariates:
                row.given, row.value = False, None
        shifted = [row.lhs for row in upper if row.op == "~1" and row.value is None and row.lhs in table.latent]
        of_level_two, moved = table.groups[2 * number + 1].observed, affected(upper, shifted) & set(table.observed)
        for row in lower:
            if row.op == "~1" and row.position is None and row.value is None:
                factor_repeats = row.lhs in table.latent and not moved.isdisjoint(affected(lower, [row.lhs]))
                row.value = 0.0 if row.lhs in of_level_two or factor_repeats else None


def affected(rows: list[Row], causes: Collection[str]) -> set[str]:
    """Return the variables to which a chain of paths leads from one of the `causes`."""
    paths, found = [row.ends for row in rows if row.is_path], set(causes)
    while new := {target for target, cause in paths if cause in found} - found:
        found |= new
    return found - set(causes)
