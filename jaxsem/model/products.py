"""What a product `x:z` among the predictors asks of a model: its covariances, and the places of its two parts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, product

from jaxsem.model.table import Row, reached
from jaxsem.syntax import Product


def product_covariances(
    rows: Sequence[Row], products: Sequence[Product], covariates: Sequence[str], parts: Sequence[str]
) -> Iterator[tuple[str, str]]:
    """Yield the pairs that must covary where some `products` are no covariates.

    Such a product is a function of the residuals of its parts and of all their causes. So it covaries with those, and
    with whatever covaries with one of them. It also covaries with the other products and the `covariates`, and so do
    the exogenous `parts` that the text has made random.
    """
    exogenous = (*parts, *products)
    yield from (*product(covariates, exogenous), *combinations(exogenous, 2))
    causes, partners = defaultdict(set), defaultdict(set)
    for row in (row for row in rows if row.value != 0):
        if row.is_path:
            causes[row.ends[0]].add(row.ends[1])
        elif row.op == "~~":
            partners[row.lhs].add(row.rhs)
            partners[row.rhs].add(row.lhs)
    causes.update({name: set(name.factors) for name in products})
    for name in products:
        sources = reached(causes, name.factors).difference(products)
        related = {other for source in sources for other in partners[source]}
        yield from ((row.lhs, name) for row in rows if row.is_variance and row.lhs in related)
