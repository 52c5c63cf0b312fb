"""Models written as JAX functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxsem.arrays import Array, Theta
from jaxsem.compilation.user_functions import as_traced, shape_text, trace_once
from jaxsem.errors import JaxsemError, listing
from jaxsem.limits import check_size
from jaxsem.linalg.products import pick, transpose
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.base import ModelArrays, Outline
from jaxsem.model.table import ParameterTable, Row, Variables
from jaxsem.pytree import pytree, static
from jaxsem.syntax import Definition, Number

_SUBJECTS = ("model", "constraints", "inequalities", "defined", "draw")
#: The places of a model's functions.
MAIN, _EQUALITIES, _INEQUALITIES, _DEFINED, DRAW = range(5)


@dataclass(frozen=True)
class Model:
    """A model written in JAX, accepted wherever model text is. Make one with `from_function` or `from_likelihood`."""

    _functions: tuple[Callable[..., Any] | None, ...]
    _tree: jax.tree_util.PyTreeDef
    _shapes: tuple[tuple[int, ...], ...]
    #: The observed variables, in the order of the function's moments or rows.
    variables: tuple[str, ...]
    #: The parameters, one name for each element.
    names: tuple[str, ...]
    _start: tuple[float, ...] = field(compare=False)
    _is_likelihood: bool = False
    #: Tells apart two uses of functions whose global variables have changed in between.
    _traced: tuple[str, ...] = ("",) * len(_SUBJECTS)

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
        return cls._checked(given | {"draw": None}, parameters, variables)

    @classmethod
    def from_likelihood(
        cls,
        function: Callable[[Any, Any], Any],
        start: Any,
        variables: Sequence[str],
        draw: Callable[[Any, Any], Any] | None = None,
        *,
        constraints: Callable[[Any], Any] | None = None,
        inequalities: Callable[[Any], Any] | None = None,
        defined: Callable[[Any], Mapping[str, Any]] | None = None,
    ) -> Self:
        """A model in which a case's log likelihood is `function(parameters, row)`.

        `row` is an array in the order of `variables`, with NaN for a missing value under `missing="ml"`. `start` holds
        the parameters' start values, as a dict of numbers and arrays or any other pytree. For studies and the
        parametric bootstrap, `draw(key, parameters)` returns one case's row. Where groups differ, each of the two
        returns a dict by label. The other arguments are those of `from_function`.

        >>> import jax.numpy as jnp
        >>> def exponential(parameters, row):
        ...     return jnp.log(parameters["rate"]) - parameters["rate"] * row[0]
        >>> model = js.Model.from_likelihood(exponential, {"rate": 1.0}, ["x1"])
        >>> js.sem(model, js.datasets.load("holzinger_swineford")).parameters()[["est", "se"]].round(4).values.tolist()
        [[0.2026, 0.0117]]
        """
        given = {"function": function, "constraints": constraints, "inequalities": inequalities, "defined": defined}
        return replace(cls._checked(given | {"draw": draw}, start, variables), _is_likelihood=True)

    @classmethod
    def _checked(cls, given: Mapping[str, Any], parameters: Any, variables: Sequence[str]) -> Self:
        for place, (name, function) in enumerate(given.items()):
            if not callable(function) and (function is not None or place == MAIN):
                raise JaxsemError(f"{name} must be a function of the parameters; got {type(function).__name__}.")
        names = () if isinstance(variables, str) else tuple(map(str, variables))
        if not names or len(set(names)) < len(names):
            raise JaxsemError("variables must be a list of distinct column names.")
        named, tree = jax.tree.flatten_with_path(parameters, is_leaf=_is_numeric_list)
        try:
            leaves = [np.asarray(leaf, float) for _, leaf in named]
        except (TypeError, ValueError) as error:
            raise JaxsemError(f"The start values in parameters must be numbers or arrays: {error}") from error
        start = [float(value) for leaf in leaves for value in leaf.ravel()]
        if not start or not np.isfinite(start).all():
            raise JaxsemError("parameters must hold at least one start value, and all must be finite.")
        elements = _element_names([(path, leaf) for (path, _), leaf in zip(named, leaves, strict=True)])
        shapes = tuple(leaf.shape for leaf in leaves)
        return cls(tuple(given.values()), tree, shapes, names, elements, tuple(start))

    def __repr__(self) -> str:
        return f"Model(variables: {listing(self.variables)}; parameters: {listing(self.names)})"

    def _unpack(self, theta: Theta) -> PyTree:
        ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes])
        parts = zip(jnp.split(theta, ends[:-1]), self._shapes, strict=True)
        return jax.tree.unflatten(self._tree, [part.reshape(shape) for part, shape in parts])

    def _call(self, part: int, theta: Theta, *more: Any) -> PyTree:
        """Call one of the functions. A likelihood also takes a row, and `draw` a key."""
        if (function := self._functions[part]) is None:
            return None

        def unpacked(at: Theta, *others: Any) -> PyTree:
            return function(*others, self._unpack(at)) if part == DRAW else function(self._unpack(at), *others)

        return as_traced(unpacked, self._traced[part])(theta, *more)

    def _flat(self, part: int, theta: Theta) -> Float[Array, " k"]:
        leaves = jax.tree.leaves(self._call(part, theta))
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)])


def _is_numeric_list(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(item) or _is_numeric_list(item) for item in node)


def _element_names(leaves: list[tuple[Any, Any]]) -> tuple[str, ...]:
    return tuple(
        (jax.tree_util.keystr(path, simple=True, separator=".") or "theta")
        + (str(list(index)) if index else "").replace(" ", "")
        for path, leaf in leaves
        for index in np.ndindex(leaf.shape)
    )


def by_group(result: Any, labels: tuple[Any, ...]) -> list[Any]:
    if not isinstance(result, Mapping):
        return [result] * len(labels)
    by_text = {str(label): moments for label, moments in result.items()}
    if by_text.keys() != set(map(str, labels)):
        has = "there is no group= option" if labels == (None,) else f"the groups are {listing(labels)}"
        raise JaxsemError(f"The model function returns results for {listing(by_text)}, but {has}.")
    return [by_text[str(label)] for label in labels]


@pytree
class BoundFunctions(ModelArrays[MeanCov]):
    """A `Model` bound to the groups of a sample."""

    outline: Outline
    #: The place of each of the fit's variables among those of the function.
    order: Int[Array, " p"]
    model: Model = static()
    labels: tuple[Any, ...] = static()
    # The user's start may be in any units.
    reach: ClassVar[float] = 1e14

    def constraints(self, theta: Theta) -> Float[Array, " r"]:
        return jnp.concatenate([self.model._flat(part, theta) for part in (_EQUALITIES, _INEQUALITIES)])

    def defined(self, theta: Theta) -> Float[Array, " defined"]:
        return self.model._flat(_DEFINED, theta)


@pytree
class FunctionModel(BoundFunctions):
    """A model of the means and covariances. Its constants are the sample means."""

    def given(self, sample: MeanCov) -> Self:
        return self.with_constants(sample.mean.ravel())

    def unsymmetrised(self, theta: Theta) -> MeanCov:
        """Return the moments as the user's function gives them, whether or not its matrices are symmetric."""
        groups = by_group(self.model._call(MAIN, theta), self.labels)
        if isinstance(groups[0], tuple):
            mean = pick(jnp.stack([group[0] for group in groups]).astype(float), self.order)
            groups = [group[1] for group in groups]
        else:
            mean = jnp.reshape(self.outline.constants, (len(groups), -1))
        return MeanCov(mean, pick(pick(jnp.stack(groups).astype(float), self.order), self.order, 1))

    def implied(self, theta: Theta) -> MeanCov:
        mean, cov = self.unsymmetrised(theta)
        return MeanCov(mean, (cov + transpose(cov)) / 2)


Bound = TypeVar("Bound", bound=BoundFunctions)


def _returns_means(groups: list[Any], size: int) -> bool:
    """Check the shapes that the model function returns for each group, and tell whether they include means."""
    has_means = isinstance(groups[0], tuple)
    wanted = [(size,), (size, size)] if has_means else [(size, size)]
    for group in groups:
        if [getattr(part, "shape", None) for part in (group if isinstance(group, tuple) else [group])] != wanted:
            raise JaxsemError(
                f"For {size} variables the model function must return a covariance matrix of shape {(size, size)}, "
                f"or a tuple (mean, cov), alike in all groups. It returns {shape_text(group)}."
            )
    return has_means


def _constraint_count(shapes: PyTree, subject: str) -> int:
    leaves = jax.tree.leaves(shapes)
    if any(leaf.dtype == bool for leaf in leaves):
        raise JaxsemError(f"{subject} returns a truth value. For a == b or a >= b, return the number a - b.")
    return sum(leaf.size for leaf in leaves)


def _definitions(shapes: PyTree, parameters: Sequence[str]) -> tuple[Definition, ...]:
    if shapes is not None and not isinstance(shapes, Mapping):
        raise JaxsemError(f"The defined function must return a dict by name; it returns {shape_text(shapes)}.")
    names = _element_names(jax.tree.flatten_with_path(shapes)[0])
    if taken := [name for name in names if name in parameters]:
        raise JaxsemError(f"The defined function returns {listing(taken)}, which is already a parameter's name.")
    return tuple(Definition(name, Number(0.0)) for name in names)


def _check_shapes(subject: str, groups: list[Any], shape: tuple[int, ...], meaning: str) -> None:
    for group in groups:
        if getattr(group, "shape", None) != shape:
            raise JaxsemError(f"{subject} must return {meaning}. It returns {shape_text(group)}.")


def bind(
    kind: type[Bound], model: Model, labels: Sequence[Any], order: Sequence[str] = ()
) -> tuple[ParameterTable, Bound]:
    """Return the table and the arrays of a function model for these groups, after checking what it returns."""
    labels, size, order = tuple(labels), len(model.variables), tuple(order or model.variables)
    check_size(len(model.names), len(labels), size)
    start = np.array(model._start)
    subjects = [f"The {name} function" for name in _SUBJECTS]
    more = {MAIN: [np.ones(size)], DRAW: [jax.eval_shape(jax.random.key, 0)]} if model._is_likelihood else {}
    traces = [trace_once(text, partial(model._call, k), start, *more.get(k, ())) for k, text in enumerate(subjects)]
    shapes, digests = zip(*traces, strict=True)
    has_means = model._is_likelihood or _returns_means(by_group(shapes[MAIN], labels), size)
    if model._is_likelihood:
        _check_shapes(subjects[MAIN], by_group(shapes[MAIN], labels), (), "one number, the log likelihood of its row")
    if shapes[DRAW] is not None:
        _check_shapes(subjects[DRAW], by_group(shapes[DRAW], labels), (size,), f"one row of {size} numbers")
    counts = [_constraint_count(shapes[part], subjects[part]) for part in (_EQUALITIES, _INEQUALITIES)]
    definitions = _definitions(shapes[_DEFINED], model.names)
    rows = [Row(name, "", "", start=model._start[index], index=index) for index, name in enumerate(model.names)]
    table = ParameterTable(rows, (Variables(model.variables),) * len(labels), has_means, False, definitions, (), order)
    outline = Outline(
        free=np.ones(len(rows), bool),
        source=np.arange(len(rows), dtype=np.int32),
        constants=np.zeros(len(labels) * size),
        modelled=table.modelled & (not model._is_likelihood),
        present=table.present,
        exogenous=None,
        inequality=np.repeat([False, True], counts),
        reflections=np.zeros((0, len(rows)), bool),
    )
    places = np.array([model.variables.index(name) for name in order], np.int32)
    return table, kind(outline, places, replace(model, _traced=digests), labels)
