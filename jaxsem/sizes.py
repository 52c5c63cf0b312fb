"""The sizes that arrays are padded to, and the largest problems that are accepted."""

from jaxsem.errors import JaxsemError

MAX_PARAMETERS = 5_000
MAX_VARIABLES = 500
#: Groups times the squared number of variables, observed and latent.
MAX_TABLE_CELLS = 2_000_000
#: Free parameters times moments of all groups: 1.6 GB for one copy of the Jacobian.
MAX_JACOBIAN_ELEMENTS = 200_000_000
#: The order of a matrix on the moments that a method needs whole: 0.8 GB for one copy.
MAX_DENSE_MOMENTS = 10_000
#: Missing-data patterns times the squared number of variables.
MAX_PATTERN_ELEMENTS = 200_000_000
#: Cases times moments, for the methods that need each case's share of Γ.
MAX_CASEWISE_ELEMENTS = 400_000_000


def padded_size(size: int, smallest: int) -> int:
    """Round up to a power of two or one and a half times one, so that similar problems share a compilation."""
    power = 1 << (max(size, smallest) - 1).bit_length()
    return power * 3 // 4 if power * 3 // 4 >= max(size, smallest) else power


def check_variables(observed: int, latent: int, groups: int) -> None:
    """Refuse a model whose table alone would take long to write."""
    if max(observed, latent) > MAX_VARIABLES:
        raise JaxsemError(
            f"The model has {observed:,} observed and {latent:,} latent variables; "
            f"the limit is {MAX_VARIABLES} of each."
        )
    if (cells := groups * (observed + latent) ** 2) > MAX_TABLE_CELLS:
        raise JaxsemError(
            f"The model is too large: {groups:,} groups times the square of {observed + latent:,} variables "
            f"is {cells:,}, and the limit is {MAX_TABLE_CELLS:,}."
        )


def check_size(parameters: int, groups: int, variables: int) -> None:
    """Refuse a model whose statistics would exhaust the machine."""
    if parameters > MAX_PARAMETERS:
        raise JaxsemError(f"The model has {parameters:,} free parameters; the limit is {MAX_PARAMETERS:,}.")
    moments = groups * variables * (variables + 3) // 2
    if (elements := parameters * moments) > MAX_JACOBIAN_ELEMENTS:
        raise JaxsemError(
            f"The model is too large: {parameters:,} parameters times {moments:,} moments "
            f"is {elements:,}, and the limit is {MAX_JACOBIAN_ELEMENTS:,}."
        )


def check_dense(order: int, subject: str) -> None:
    """Refuse a method that needs a whole matrix on too many moments."""
    if order > MAX_DENSE_MOMENTS:
        raise JaxsemError(f"{subject} needs a whole matrix on {order:,} moments; the limit is {MAX_DENSE_MOMENTS:,}.")


def check_casewise(cases: int, variables: int) -> None:
    """Refuse a Γ whose casewise terms would exhaust the machine."""
    if (elements := cases * variables * (variables + 3) // 2) > MAX_CASEWISE_ELEMENTS:
        raise JaxsemError(
            f"Γ needs a term for each case and moment, here {elements:,}; the limit is {MAX_CASEWISE_ELEMENTS:,}."
        )
