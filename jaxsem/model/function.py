"""Models written as JAX functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsem.errors import JaxsemError, listing
from jaxsem.linalg.products import pick, transpose
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.base import ModelArrays, Outline
from jaxsem.model.table import ParameterTable, Row, Variables
from jaxsem.pytree import Array, pytree, static
from jaxsem.sizes import check_size
from jaxsem.syntax import Definition, Number
from jaxsem.tracing import shape_text, trace_once


@dataclass(frozen=True)
class Model:
    """A model written in JAX, accepted wherever model text is. Make one with `Model.from_function`."""

    _implied: Callable[[Any], Any]
    _equalities: Callable[[Any], Any] | None
    _inequalities: Callable[[Any], Any] | None
    _defined: Callable[[Any], Any] | None
    _tree: Any
    _shapes: tuple[tuple[int, ...], ...]
    #: The observed variables, in the order of the function's moments.
    variables: tuple[str, ...]
    #: The parameters, one name for each element.
    names: tuple[str, ...]
    _start: tuple[float, ...] = field(compare=False)

    @classmethod
    def from_function(
        cls,
        implied: Callable[[Any], Any],
        parameters: Any,
        variables: Sequence[str],
        *,
        constraints: Callable[[Any], Any] | None = None,
        inequalities: Callable[[Any], Any] | None = None,
        defined: Callable[[Any], Mapping[str, Any]] | None = None,
    ) -> Self:
        """A model whose moments are `implied(parameters)`.

        `parameters` holds the start values, as a dict of numbers and arrays or any other pytree. `implied` returns
        the covariance matrix of `variables`, or a tuple `(mean, cov)`; for several groups, a dict of those by label.
        `constraints` returns what must be zero, `inequalities` what must not be negative, and `defined` a dict of
        further quantities to report. All take the parameters, and are written with `jax.numpy`.

        >>> import jax.numpy as jnp
        >>> lag = abs(jnp.arange(3)[:, None] - jnp.arange(3))
        >>> toeplitz = js.Model.from_function(lambda p: p["c"][lag], {"c": [1.0, 0.0, 0.0]}, ["x4", "x5", "x6"])
        >>> js.sem(toeplitz, js.datasets.load("holzinger_swineford")).test().df
        3
        """
        given = {"implied": implied, "constraints": constraints, "inequalities": inequalities, "defined": defined}
        for name, function in given.items():
            if not callable(function) and (function is not None or name == "implied"):
                raise JaxsemError(f"{name} must be a function of the parameters; got {type(function).__name__}.")
        names = () if isinstance(variables, str) else tuple(map(str, variables))
        if not names or len(set(names)) < len(names):
            raise JaxsemError("variables must be a list of distinct column names.")
        found, tree = jax.tree.flatten_with_path(parameters, is_leaf=_is_numeric_list)
        try:
            leaves = [np.asarray(leaf, float) for _, leaf in found]
        except (TypeError, ValueError) as error:
            raise JaxsemError(f"The start values in parameters must be numbers or arrays: {error}") from error
        start = [float(value) for leaf in leaves for value in leaf.ravel()]
        if not start or not np.isfinite(start).all():
            raise JaxsemError("parameters must hold at least one start value, and all must be finite.")
        elements = _element_names([(path, leaf) for (path, _), leaf in zip(found, leaves, strict=True)])
        shapes = tuple(leaf.shape for leaf in leaves)
        return cls(implied, constraints, inequalities, defined, tree, shapes, names, elements, tuple(start))

    def __repr__(self) -> str:
        return f"Model(variables: {listing(self.variables)}; parameters: {listing(self.names)})"

    def _unpack(self, theta: Array) -> Any:
        ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes])
        parts = zip(jnp.split(theta, ends[:-1]), self._shapes, strict=True)
        return jax.tree.unflatten(self._tree, [part.reshape(shape) for part, shape in parts])

    def _flat(self, function: Callable[[Any], Any] | None, theta: Array) -> Array:
        leaves = [] if function is None else jax.tree.leaves(function(self._unpack(theta)))
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)])


def _is_numeric_list(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(item) or _is_numeric_list(item) for item in node)


def _element_names(found: list[tuple[Any, Any]]) -> tuple[str, ...]:
    return tuple(
        (jax.tree_util.keystr(path, simple=True, separator=".") or "theta")
        + (str(list(index)) if index else "").replace(" ", "")
        for path, leaf in found
        for index in np.ndindex(leaf.shape)
    )


def _by_group(result: Any, labels: tuple[Any, ...]) -> list[Any]:
    if not isinstance(result, Mapping):
        return [result] * len(labels)
    by_text = {str(label): moments for label, moments in result.items()}
    if by_text.keys() != set(map(str, labels)):
        has = "there is no group= option" if labels == (None,) else f"the groups are {listing(labels)}"
        raise JaxsemError(f"The model function returns moments for {listing(by_text)}, but {has}.")
    return [by_text[str(label)] for label in labels]


@pytree
class FunctionModel(ModelArrays):
    """A `Model` for some groups. `order` picks the fit's variables from its own. The constants are sample means."""

    outline: Outline
    order: Array
    model: Model = static()
    labels: tuple[Any, ...] = static()
    #: Tells apart two uses of functions whose global variables have changed in between.
    traced: str = static()
    # The user's start may be in any units.
    reach: ClassVar[float] = 1e14

    def given(self, sample: MeanCov) -> Self:
        return self.with_constants(sample.mean.ravel())

    def unsymmetrised(self, theta: Array) -> MeanCov:
        groups = _by_group(self.model._implied(self.model._unpack(theta)), self.labels)
        if isinstance(groups[0], tuple):
            mean = pick(jnp.stack([group[0] for group in groups]).astype(float), self.order)
            groups = [group[1] for group in groups]
        else:
            mean = self.outline.constants.reshape(len(groups), -1)
        return MeanCov(mean, pick(pick(jnp.stack(groups).astype(float), self.order), self.order, 1))

    def implied(self, theta: Array) -> MeanCov:
        mean, cov = self.unsymmetrised(theta)
        return MeanCov(mean, (cov + transpose(cov)) / 2)

    def constraints(self, theta: Array) -> Array:
        return jnp.concatenate([self.model._flat(f, theta) for f in (self.model._equalities, self.model._inequalities)])

    def defined(self, theta: Array) -> Array:
        return self.model._flat(self.model._defined, theta)


def bind(model: Model, labels: Sequence[Any], order: Sequence[str] = ()) -> tuple[ParameterTable, FunctionModel]:
    """The table and arrays of a function model for these groups, after checking the shapes that it returns."""
    labels, size, order = tuple(labels), len(model.variables), tuple(order or model.variables)
    check_size(len(model.names), len(labels), size)

    def traced(subject: str, function: Callable[[Any], Any] | None) -> tuple[Any, str]:
        call = (lambda theta: None) if function is None else (lambda theta: function(model._unpack(theta)))
        return trace_once(subject, call, np.array(model._start))

    shapes, digests = zip(
        traced("The model function", model._implied),
        traced("The constraints function", model._equalities),
        traced("The inequalities function", model._inequalities),
        traced("The defined function", model._defined),
        strict=True,
    )
    groups = _by_group(shapes[0], labels)
    has_means = isinstance(groups[0], tuple)
    for group in groups:
        parts = tuple(getattr(part, "shape", None) for part in (group if isinstance(group, tuple) else (group,)))
        if parts != ((size,), (size, size))[not has_means :]:
            raise JaxsemError(
                f"For {size} variables the model function must return a covariance matrix of shape {(size, size)}, "
                f"or a tuple (mean, cov), alike in all groups. It returns {shape_text(group)}."
            )
    counts = [sum(leaf.size for leaf in jax.tree.leaves(part)) for part in shapes[1:3]]
    definitions = [Definition(name, Number(0.0)) for name in _element_names(jax.tree.flatten_with_path(shapes[3])[0])]
    rows = [Row(name, "", "", start=model._start[index], index=index) for index, name in enumerate(model.names)]
    table = ParameterTable(
        rows, (Variables(model.variables),) * len(labels), has_means, False, tuple(definitions), (), order
    )
    outline = Outline(
        free=np.ones(len(rows), bool),
        source=np.arange(len(rows), dtype=np.int32),
        constants=np.zeros(len(labels) * size),
        has_means=np.array(has_means),
        present=np.ones((len(labels), size), bool),
        exogenous=None,
        inequality=np.repeat([False, True], counts),
        reflections=np.zeros((0, len(rows)), bool),
    )
    places = np.array([model.variables.index(name) for name in order], np.int32)
    return table, FunctionModel(outline, places, model, labels, "".join(digests))
