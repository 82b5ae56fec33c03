"""The forms in which a user states a variable, or a constraint between some."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch.distributions import Distribution

from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.problem.options import check_size
from dcto_torch.problem.scipy_priors import as_torch


@dataclass(frozen=True)
class Log:
    """A variable on a log scale. As a prior it is log-uniform.

    Args:
        low: its least value, above zero.
        high: its greatest.

    Examples:
        >>> runs = dt.simulate(lambda k: k, {"k": dt.Log(1e-3, 1e3)}, 6)
        >>> int((runs["k"] < 1).sum())
        3
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        low, high = (
            checks.positive(end, f"An end of Log({self.low}, {self.high})") for end in (self.low, self.high)
        )
        if low > high:
            raise InputError(f"The ends of Log({low:g}, {high:g}) are reversed. Give low below high.")


@dataclass(frozen=True)
class Joint:
    """What each of the `names` is given, when they share one `prior`."""

    names: tuple[str, ...]
    prior: Distribution


@dataclass(frozen=True)
class Choice:
    """A control or design variable that takes one of the listed values.

    Args:
        values: numbers, such as stock thicknesses; or the names of categories, which are in no order.

    Examples:
        >>> runs = dt.simulate(lambda fluid: len(fluid), {"fluid": dt.Choice(["oil", "water"])}, 2)
        >>> sorted(runs["fluid"])
        ['oil', 'water']
    """

    values: Sequence[Any]

    def __post_init__(self) -> None:
        if not isinstance(self.values, Iterable) or isinstance(self.values, str):
            raise InputError(f"Choice was given {self.values!r}. List the values, as in Choice([1, 2, 5]).")
        given = (
            sorted(self.values, key=str) if isinstance(self.values, set | frozenset) else list(self.values)
        )
        listed: list[Any]
        if given and all(isinstance(value, str) for value in given):
            listed = list(dict.fromkeys(name.strip() for name in checks.names(given, "Choice")))
        else:
            listed = sorted(
                {
                    checks.finite(value, "A value of Choice, which holds all numbers or all names,")
                    for value in given
                }
            )
        if not listed:
            raise InputError("Choice has no values. List the values that can be built.")
        object.__setattr__(self, "values", tuple(listed))


@dataclass(frozen=True)
class Integer:
    """A design variable that takes whole numbers.

    Args:
        low: the least of them.
        high: the greatest, which is included.

    Examples:
        >>> sorted(dt.simulate(lambda bolts: 1 / bolts, {"bolts": dt.Integer(2, 4)}, 3)["bolts"])
        [2.0, 3.0, 4.0]
    """

    low: int
    high: int


@dataclass(frozen=True)
class Truncated:
    """A distribution that is cut off outside the span of another experiment's runs."""

    prior: Distribution
    low: float
    high: float


@dataclass(frozen=True)
class Varying:
    """A calibration parameter θ_c(x, t_d) that changes with other inputs.

    Args:
        prior: its range or distribution at any one setting.
        over: the controls or design variables that it changes with.
        lengthscale: the share of an input's range over which it can change markedly.

    Examples:
        >>> from dcto_torch.examples import Beam
        >>> problem = Beam().problem().replace(calibration={"softness": dt.Varying((0.5, 2), over="load")})
    """

    prior: tuple[float, float] | Distribution | Log | None
    over: Sequence[str]
    lengthscale: float = 0.3

    def __post_init__(self) -> None:
        object.__setattr__(self, "over", checks.names(self.over, "Varying(over=...)"))
        object.__setattr__(self, "lengthscale", checks.positive(self.lengthscale, "Varying's lengthscale"))
        if isinstance(self.prior, PerGroup):
            raise InputError("Varying cannot hold a PerGroup. Give a range or a prior.")
        if not self.over:
            raise InputError("Varying needs at least one control or design variable in over=[...].")


@dataclass(frozen=True)
class PerGroup:
    """A calibration parameter with a value for each group, about a population that is learned.

    Args:
        prior: the range or distribution of the population's median.
        spread: the standard deviation between groups: a number, or a prior. It is on the log scale if the
            `prior` allows no negative value, so that 0.2 means about 20%. With nested groups it
            holds for each level, unless it is a dict by level, in which 0 means none at that level.

    Examples:
        >>> problem = dt.Problem(
        ...     calibration={"k": dt.PerGroup((1, 3))}, outputs="y", simulator=lambda k: k, group="batch",
        ...     measurements={"batch": ["a", "a", "b", "b"], "y": [1.9, 2.0, 2.3, 2.2]},
        ... )
    """

    prior: tuple[float, float] | Distribution | Log | float | None
    spread: float | Distribution | Mapping[str, float | Distribution | None] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.prior, PerGroup | Varying):
            raise InputError(f"PerGroup cannot hold a {type(self.prior).__name__}. Give a range or a prior.")
        by_level = self.spread if isinstance(self.spread, Mapping) else {"": self.spread}
        by_level = {level: as_torch(each, "PerGroup's spread") for level, each in by_level.items()}
        for each in by_level.values():
            check_size(each, "the spread of PerGroup")
        object.__setattr__(self, "spread", by_level if isinstance(self.spread, Mapping) else by_level[""])
        if self.spread == 0:
            raise InputError("The spread of PerGroup is 0, so the groups share one value. Drop PerGroup.")


@dataclass(frozen=True)
class Linear:
    """`low` ≤ Σ weight × variable ≤ `high`, between design variables or between calibration parameters.

    Args:
        weights: by variable.
        low: the least sum, if there is one.
        high: the greatest. With `low` equal to it, this is an equality, such as shares that sum to one.

    Examples:
        >>> whole = dt.Linear({"a": 1, "b": 1}, low=1, high=1)
        >>> runs = dt.simulate(lambda a, b: a + b, {"a": (0, 1), "b": (0, 1)}, 3, constraints=[whole])
        >>> runs["y"].round(9).tolist()
        [1.0, 1.0, 1.0]
    """

    weights: Mapping[str, float]
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.weights, Mapping) or not self.weights:
            raise InputError('Linear needs weights by variable, such as {"width": 1, "depth": 2}.')
        weights = {name: checks.finite(w, f'The weight of "{name}"') for name, w in self.weights.items()}
        object.__setattr__(self, "weights", weights)
        if self.low is None and self.high is None:
            raise InputError("Linear constrains nothing. Give low, high or both.")
        low = -math.inf if self.low is None else checks.finite(self.low, "Linear's low")
        high = math.inf if self.high is None else checks.finite(self.high, "Linear's high")
        if low > high:
            raise InputError(f"Linear has low={low:g} and high={high:g}, but low cannot be above high.")
