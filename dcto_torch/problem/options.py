"""How the user can shape the emulator, the discrepancy and the gap to the targets."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import Mean
from torch.distributions import Beta, Distribution, Gamma

from dcto_torch.errors import InputError, require_choice
from dcto_torch.problem import checks, priors
from dcto_torch.problem.scipy_priors import as_torch

KERNELS = ("gaussian", "matern52", "matern32", "power-exponential")
MEANS = ("constant", "linear", "quadratic")

Setting = float | Distribution
"""A hyperparameter is held at a number, or sampled under a prior."""


@dataclass(frozen=True, kw_only=True)
class Emulator:
    """The GP that stands in for the simulator. What is left as None is chosen from the runs.

    Args:
        mean: "constant", "linear" or "quadratic", whose coefficients are integrated out; or a GPyTorch mean.
        kernel: "gaussian", "matern52", "matern32", "power-exponential" or a GPyTorch kernel. A GPyTorch
            module takes the unit-scaled controls, design variables and calibration parameters, in that order
            and without a series' time. Each output gets a copy, whose parameters are fitted unless frozen.
        power: the exponent of the power-exponential kernel, above 1 and at most 2.
        nugget: a variance added to each run, on standardised outputs.
        basis: for series, the number of SVD vectors to keep.
        precision: under `method="full"`, the prior of λ_η, one over the variance on standardised outputs.
        correlation: under `method="full"`, the prior of each ρ_η = exp(-β / 4).
        choose_scales: let cross-validation put an input with a wide range on a log scale, unless a `kernel`
            is given. With False, each input keeps the scale that was stated.
        nugget_is_noise: take the nugget for noise that is new in every prediction. By default it is an error
            of the emulator at each setting, which measurements at that setting narrow.
        stochastic: True if the simulator is random, and a measurement is like one of its runs. False if its
            scatter is only Monte Carlo error. By default, True if runs at one setting differ.

    Examples:
        >>> from dcto_torch.examples import vibration
        >>> problem = vibration().replace(emulator=dt.Emulator(mean="linear", kernel="matern52"))
    """

    mean: str | Mean | None = None
    kernel: str | Kernel | None = None
    power: float = 1.95
    nugget: float | None = None
    basis: int | None = None
    precision: Distribution | None = None
    correlation: Distribution | None = None
    choose_scales: bool = True
    nugget_is_noise: bool = False
    stochastic: bool | None = None

    def __post_init__(self) -> None:
        for name in ("choose_scales", "nugget_is_noise", *["stochastic"] * (self.stochastic is not None)):
            if not isinstance(flag := getattr(self, name), bool | np.bool_):
                raise InputError(f"The emulator's {name} is {flag!r}. Give True or False.")
        _with_torch_priors(self, "precision", "correlation")
        if self.mean is not None:
            _check_form("The emulator's mean", self.mean, MEANS, Mean)
        if self.kernel is not None:
            _check_form("The emulator's kernel", self.kernel, KERNELS, Kernel)
        _refuse_beside_module(self, "precision", "correlation")
        _check_power(self.power)
        if self.nugget is not None and checks.finite(self.nugget, "The emulator's nugget") < 0:
            raise InputError(f"The emulator's nugget is {self.nugget:g}. A variance cannot be negative.")
        if self.basis is not None:
            object.__setattr__(self, "basis", checks.whole(self.basis, "The emulator's basis", 1))
        if isinstance(self.precision, Mapping) or isinstance(self.correlation, Mapping):
            raise InputError("The emulator's precision and correlation serve all outputs. Give one of each.")
        _check_setting(self.precision, "the emulator's precision")
        _check_setting(self.correlation, "the emulator's correlation", below_one=True)

    @classmethod
    def published(cls) -> "Emulator":
        """Returns Ehrett and co-authors' choices: λ_η ~ Gamma(5, 5), ρ_η ~ Beta(1, 0.1), nugget 1e-4."""
        return cls(
            mean="constant",
            kernel="gaussian",
            nugget=1e-4,
            precision=Gamma(_number(5), _number(5)),
            correlation=Beta(_number(1), _number(0.1)),
        )


@dataclass(frozen=True, kw_only=True)
class Discrepancy:
    """The GP δ for the simulator's bias.

    Each hyperparameter is a number, a prior, or a dict of them by output.

    Args:
        mean: what you know of the bias, in the output's units: a number, a dict by output, or a function of
            the controls and design variables. Or "constant", "linear" or "quadratic" to learn a trend.
        kernel: "gaussian", "matern52", "matern32" or "power-exponential"; or a GPyTorch kernel over the
            unit-scaled controls and design variables. Its hyperparameters with a registered prior are sampled
            for each output, and the rest are held. Without a `ScaleKernel`, it is scaled by `sd`.
        power: the exponent of the power-exponential kernel.
        sd: the size of the bias, in the output's units.
        precision: instead of `sd`, λ_δ: one over the variance on standardised outputs.
        lengthscale: how far the bias stays alike, as a share of each input's range: β = 1 / (2 ℓ²).
        correlation: instead of `lengthscale`, ρ_δ = exp(-β / 4).
        orthogonal: keep δ orthogonal, over the measurements, to the simulator's gradient in θ_c. The
            parameters then mean the best least-squares fit of the simulator to reality.
        relative: the size of a bias in proportion to the simulator's output, as a share of it; 0 for none.
        drift: how far each calibration parameter seems to drift over the settings, as a share of its prior's
            range (but see `shrink`); 0 for none.
            Both terms are learned by default, but not beside `sd`, `precision` or a
            GPyTorch kernel, nor in a problem with no controls and no design variables.
        group: in a problem with a `group`, the size of each group's own bias, in the output's units; 0 for
            none. By default it is learned. A dict may be by nested level, instead of by output.
        shrink: let the bias be small if the measurements show none, and measure a drift by the parameter's
            own value, so that a vague prior does not widen it. It applies where none of `sd`, `precision`,
            `relative` and `drift` is given. With False, the bias is always a fair part of the output.

    Examples:
        >>> from dcto_torch.examples import Beam
        >>> problem = Beam().problem().replace(discrepancy=dt.Discrepancy(sd={"sag": 0.03, "mass": 0.2}))
    """

    mean: float | str | Mapping[str, float] | Callable[..., Any] = 0.0
    kernel: str | Kernel = "gaussian"
    power: float = 1.95
    sd: Setting | Mapping[str, Setting] | None = None
    precision: Setting | Mapping[str, Setting] | None = None
    lengthscale: Setting | Mapping[str, Setting] | None = None
    correlation: Setting | Mapping[str, Setting] | None = None
    orthogonal: bool = False
    relative: Setting | Mapping[str, Setting] | None = None
    drift: Setting | Mapping[str, Setting] | None = None
    group: Setting | Mapping[str, Setting] | None = None
    shrink: bool = True

    def __post_init__(self) -> None:
        _with_torch_priors(
            self, "sd", "precision", "lengthscale", "correlation", "relative", "drift", "group"
        )
        if isinstance(self.mean, Mean):
            raise InputError(
                "The discrepancy's mean is a GPyTorch mean, which only the emulator takes. Give a function "
                "of the "
                'controls and design variables if it is known, or "constant", "linear" or "quadratic" to '
                "learn it."
            )
        if isinstance(self.mean, str):
            require_choice("The discrepancy's mean", self.mean, ("zero", *MEANS))
        elif not callable(self.mean):
            for value in self.mean.values() if isinstance(self.mean, Mapping) else [self.mean]:
                checks.finite(value, "The discrepancy's mean")
        _check_form("The discrepancy's kernel", self.kernel, KERNELS, Kernel)
        _refuse_beside_module(self, "lengthscale", "correlation")
        if isinstance(self.kernel, Kernel) and any(isinstance(k, ScaleKernel) for k in self.kernel.modules()):
            _refuse_beside_module(self, "sd", "precision")
        _check_power(self.power)
        for first, second in (("sd", "precision"), ("lengthscale", "correlation")):
            if getattr(self, first) is not None and getattr(self, second) is not None:
                raise InputError(f"Discrepancy has both {first} and {second}, which set one thing. Give one.")
            for name in (first, second):
                _check_setting(getattr(self, name), f"the discrepancy's {name}", name == "correlation")
        for name in ("relative", "drift", "group"):
            given = getattr(self, name)
            for value in given.values() if isinstance(given, Mapping) else [given]:
                check_size(value, f"the discrepancy's {name}")

    @classmethod
    def published(cls) -> "Discrepancy":
        """Returns the choices of Ehrett and co-authors: λ_δ ~ Gamma(5, 5), ρ_δ ~ Beta(1, 0.3)."""
        return cls(precision=Gamma(_number(5), _number(5)), correlation=Beta(_number(1), _number(0.3)))


@dataclass(frozen=True, kw_only=True)
class Gap:
    """The gap between the targets and what can be built.

    Args:
        variance: σ_d² on standardised outputs: a number, a prior, "reference" for the 1/σ² prior, or a dict
            of these by output. Each goal's variance is this over its priority. By default it is 0.01 for each
            control setting. One that is sampled enters the recommendation at its median; by output, it then
            favours meeting some targets exactly and giving up the others.
        shared: sample one σ_d² for all outputs, rather than one each.
        lengthscale: make the gap a GP over the controls, alike over this share of their range, not noise.

    Examples:
        >>> gap = dt.Gap(variance=0.05)  # as in dcto(problem, goals, gap=gap), for broader draws
    """

    variance: Setting | str | Mapping[str, Setting | str] | None = None
    shared: bool = False
    lengthscale: float | None = None

    def __post_init__(self) -> None:
        _with_torch_priors(self, "variance")
        for value in self.variance.values() if isinstance(self.variance, Mapping) else [self.variance]:
            if isinstance(value, str):
                require_choice("The gap's variance", value, ["reference"])
            else:
                _check_setting(value, "the gap's variance")
        if self.shared and isinstance(self.variance, Mapping):
            raise InputError(
                "Gap has a variance by output and shared=True. Give one variance, or drop shared."
            )
        if self.lengthscale is not None:
            checks.positive(self.lengthscale, "The gap's lengthscale")


Options = TypeVar("Options", Emulator, Discrepancy)


def own_copy(options: Options) -> Options:
    """Copies any GPyTorch module, so that a change to it cannot reach a problem that is already stated."""
    modules = {
        name: copy.deepcopy(part) for name, part in vars(options).items() if isinstance(part, Kernel | Mean)
    }
    return replace(options, **modules) if modules else options


def _number(value: float) -> torch.Tensor:
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def _check_form(what: str, given: Any, names: Sequence[str], kind: type) -> None:
    if isinstance(given, type) and issubclass(given, kind):
        raise InputError(f"{what} lacks its brackets. Write {given.__name__}().")
    if isinstance(given, torch.nn.Module) and not isinstance(given, kind):
        raise InputError(f"{what} is a {type(given).__name__}. Give a name, or a GPyTorch {kind.__name__}.")
    if not isinstance(given, kind):
        require_choice(what, given, names)


def _refuse_beside_module(options: Emulator | Discrepancy, *names: str) -> None:
    for name in names:
        if isinstance(options.kernel, Kernel) and getattr(options, name) is not None:
            raise InputError(
                f"{type(options).__name__} has both a GPyTorch kernel and {name}, which would set one of its "
                f"hyperparameters. Set that on the kernel, as a value or a prior, and leave {name} out."
            )


def _check_power(power: float) -> None:
    if not 1 < checks.finite(power, "The kernel's power") <= 2:
        raise InputError(f"The kernel's power is {power:g}. It must be above 1 and at most 2.")


def check_size(value: Any, what: str) -> None:
    """Checks a size, which may be zero, a positive prior, or None."""
    if isinstance(value, Distribution):
        _check_setting(value, what)
    elif value is not None and checks.finite(value, what.capitalize()) < 0:
        raise InputError(f"{what.capitalize()} is {value:g}. Give 0 for none, or more.")


def _with_torch_priors(options: Any, *names: str) -> None:
    for name in names:
        given, what = getattr(options, name), f"the {type(options).__name__.lower()}'s {name}"
        each = (
            {key: as_torch(v, what) for key, v in given.items()}
            if isinstance(given, Mapping)
            else as_torch(given, what)
        )
        object.__setattr__(options, name, each)


def _check_setting(setting: Any, what: str, below_one: bool = False) -> None:
    for value in setting.values() if isinstance(setting, Mapping) else [setting]:
        if isinstance(value, Distribution):
            priors.require_scalar(value, what)
            low, high = priors.support(value)
            if low < 0 or (below_one and high > 1):
                allowed = "between 0 and 1, such as a Beta" if below_one else "positive, such as a LogNormal"
                raise InputError(f"The prior of {what} must be {allowed}.")
        elif value is not None:
            (checks.probability if below_one else checks.positive)(value, what.capitalize())
