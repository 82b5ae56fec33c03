"""Known formulas of the inputs and the outputs."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcto_torch.errors import InputError, suggestion
from dcto_torch.formula import Formula
from dcto_torch.problem import checks
from dcto_torch.problem.function import ArrayFunction
from dcto_torch.problem.scaling import Scale, Scaling
from dcto_torch.problem.spread import spread_of
from dcto_torch.problem.warps import LINEAR


class Stated(NamedTuple):
    """A formula or a function, and the names that it takes."""

    function: Callable[..., Any]
    arguments: tuple[str, ...]


@dataclass(frozen=True)
class Derived:
    """One formula, with the `scale` on which goals judge it and its typical variation, `spread`."""

    function: ArrayFunction
    scale: Scale
    spread: float

    @property
    def arguments(self) -> tuple[str, ...]:
        return self.function.inputs

    def __call__(self, columns: Mapping[str, Tensor]) -> Tensor:
        """Evaluates the quantity in physical units, for physical `columns` that broadcast together."""
        scaling = self.function.scaling
        blocks = [
            scaling.select([j]).scale(columns[name].unsqueeze(-1)) for j, name in enumerate(self.arguments)
        ]
        return self.function(*blocks).squeeze(-1)


def parsed_formulas(given: Any, known: tuple[str, ...], taken: tuple[str, ...]) -> dict[str, Stated]:
    """Checks the user's formulas and functions, which may use the `known` names.

    Those in `taken` have a role already.
    """
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError('derived must be a dict of name to function or formula, such as {"area": "a * b"}.')
    for name in (name for name in checks.names(list(given), "derived") if name in taken):
        raise InputError(f'"{name}" is in derived, and has another role too. Give each name one role.')
    return {name: _parsed(f'The derived "{name}"', each, known) for name, each in given.items()}


def derived_quantities(
    formulas: Mapping[str, Stated],
    sample: Mapping[str, np.ndarray],
    categories: Mapping[str, tuple[str, ...]],
) -> dict[str, Derived]:
    """Tries each formula on a `sample` of typical values of all that it may use."""
    return {name: _derived(name, each, sample, categories) for name, each in formulas.items()}


def _parsed(what: str, given: Any, known: tuple[str, ...]) -> Stated:
    if isinstance(given, str):
        return Stated(formula := Formula.parsed(given, known, what), formula.names)
    if not callable(given):
        raise InputError(f'{what} is {given!r}. Give a function, or a formula such as "2 * width".')
    return Stated(given, _keywords(given, known, what))


def _derived(
    name: str, stated: Stated, sample: Mapping[str, np.ndarray], categories: Mapping[str, tuple[str, ...]]
) -> Derived:
    what, (given, arguments) = f'The derived "{name}"', stated
    for word in (word for word in arguments if word in categories and isinstance(given, Formula)):
        raise InputError(f'{what} uses "{word}", which is a category. Give a function, which gets its name.')
    scaling = Scaling.to_unit_cube(
        [(float(sample[each].min()), float(sample[each].max())) for each in arguments],
        counts=[len(categories.get(each, ())) for each in arguments],
    )
    points = scaling.scale(torch.tensor(np.stack([sample[each] for each in arguments], -1), device="cpu"))
    function = ArrayFunction.probe(given, arguments, [name], scaling, points, what, categories)
    with torch.no_grad():
        values = function(points)[:, 0].numpy()
    if not len(values := values[np.isfinite(values)]):
        raise InputError(f"{what} gives NaN or infinity all over its arguments' ranges. Check it.")
    scale = Scaling.to_standard([values], [values[:0]], [LINEAR], robust=True).column(0)
    return Derived(function, scale, spread_of(values, values[:0]))


def _keywords(function: Any, known: tuple[str, ...], what: str) -> tuple[str, ...]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(
            f"{what} does not name its arguments. Wrap it, as in lambda width: f(width)."
        ) from None
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return known
    for each in (each for each in parameters if each.name not in known and each.default is each.empty):
        raise InputError(
            f'{what} takes "{each.name}", which is not an input or an output. {suggestion(each.name, known)}'
        )
    if not (names := tuple(each.name for each in parameters if each.name in known)):
        raise InputError(f"{what} takes no input or output.")
    return names
