"""Reads the parts of the model in a study file: the noise, the emulator, the discrepancy and their like."""

from contextlib import suppress
from typing import Any

from dcto_torch import limits
from dcto_torch.cli.study.entry import (
    Check,
    Entry,
    by_name,
    flag,
    matrix,
    not_negative,
    number,
    number_where,
    one_of,
    positive,
    probability,
    text,
    text_or,
    whole,
)
from dcto_torch.cli.study.ranges import prior
from dcto_torch.cli.study.recipe import Recipe
from dcto_torch.cli.study.sources import TRANSFORM
from dcto_torch.formula import Formula

KERNELS = ("gaussian", "matern52", "matern32", "power-exponential")
MEANS = ("constant", "linear", "quadratic")

_KERNEL: dict[str, Check] = {
    "kernel": one_of(*KERNELS),
    "power": number_where(lambda power: 1 < power <= 2, "above 1 and at most 2"),
}


def checks_for(outputs: list[str], sites: list[str]) -> dict[str, Check]:
    return {
        "transform": _shared_or_by_output(TRANSFORM, outputs),
        "noise": lambda entry: noise(entry, outputs),
        "noise_sd": _shared_or_by_output(text_or(text, not_negative), outputs + sites),
        "noise_covariance": _shared_or_by_output(matrix, outputs),
        "emulator": emulator,
        "discrepancy": lambda entry: discrepancy(entry, outputs),
    }


def noise(entry: Entry, outputs: list[str]) -> Recipe | dict[str, Recipe]:
    """Reads a `[noise]` section, or one `[noise.<output>]` for each. What is "learned" has our prior."""
    if isinstance(entry.value, dict) and any(name in outputs for name in entry.value):
        return by_name(_noise, outputs, "output")(entry)
    return _noise(entry)


def _noise(entry: Entry) -> Recipe:
    def or_learned(check: Check) -> Check:
        return lambda each: None if each.value == "learned" else check(each)

    if isinstance(entry.value, dict) and "counts" in entry.value:
        given = entry.fields(
            {
                "counts": flag,
                "trials": text_or(text, whole(1, 2**53)),
                "dispersion": or_learned(_setting_or_zero),
            }
        )
        if not given.pop("counts"):
            entry.refuse("has counts = false. Leave that line out for measurements that are not counts.")
        return Recipe("Counts", given)
    sizes = {"sd": or_learned(text_or(text, _setting_or_zero)), "relative": or_learned(_setting_or_zero)}
    return Recipe("Noise", entry.fields(sizes | {"tails": one_of("normal", "student"), "gauge": flag}))


def derived(entry: Entry, known: tuple[str, ...]) -> dict[str, str]:
    return {name: Formula.parsed(text(each), known, each.key).text for name, each in entry.children()}


def scatter(entry: Entry) -> float | Recipe:
    return prior(entry) if _is_prior(entry) else not_negative(entry)


def emulator(entry: Entry) -> Recipe:
    checks = {
        "mean": one_of(*MEANS),
        **_KERNEL,
        "nugget": not_negative,
        "basis": whole(1, limits.MAX_RUNS),
        "precision": _only_prior,
        "correlation": lambda each: _only_prior(each, below_one=True),
        "choose_scales": flag,
        "nugget_is_noise": flag,
        "stochastic": flag,
    }
    return Recipe("Emulator", entry.fields(checks))


def discrepancy(entry: Entry, outputs: list[str]) -> bool | str | Recipe | dict[str, Any]:
    """Reads `discrepancy = false`, a `[discrepancy]` section, or one that has a key for each output."""
    if not isinstance(entry.value, dict):
        return text_or(one_of("robust"), flag)(entry)
    checks = {
        "mean": text_or(one_of("zero", *MEANS), _shared_or_by_output(number, outputs)),
        **_KERNEL,
        **dict.fromkeys(("sd", "precision", "lengthscale"), _shared_or_by_output(_setting, outputs)),
        "correlation": _shared_or_by_output(lambda each: _setting(each, below_one=True), outputs),
        **dict.fromkeys(("orthogonal", "shrink"), flag),
        **dict.fromkeys(("relative", "drift", "group"), _shared_or_by_output(_setting_or_zero, outputs)),
    }
    # An output may have the name of an option, such as "drift". That option is never true or false.
    if any(
        name in outputs and (name not in checks or isinstance(each, bool))
        for name, each in entry.value.items()
    ):
        return by_name(lambda each: discrepancy(each, []), outputs, "output")(entry)
    given = entry.fields(checks)
    for first, second in (("sd", "precision"), ("lengthscale", "correlation")):
        if first in given and second in given:
            entry.refuse(f'has both "{first}" and "{second}", which set one thing. Give one.')
    return Recipe("Discrepancy", given)


def gap(entry: Entry, outputs: list[str]) -> Recipe:
    variance = _shared_or_by_output(text_or(one_of("reference"), _setting), outputs)
    given = entry.fields({"variance": variance, "shared": flag, "lengthscale": positive})
    if given.get("shared") and isinstance(given.get("variance"), dict):
        entry.refuse("has a variance by output and shared = true. Give one variance, or drop shared.")
    return Recipe("Gap", given)


def _is_prior(entry: Entry) -> bool:
    return isinstance(entry.value, dict) and isinstance(entry.value.get("prior"), str)


def _shared_or_by_output(check: Check, outputs: list[str]) -> Check:
    each = by_name(check, outputs, "output")
    return lambda one: each(one) if isinstance(one.value, dict) and not _is_prior(one) else check(one)


def _setting(entry: Entry, below_one: bool = False) -> float | Recipe:
    if _is_prior(entry):
        return _only_prior(entry, below_one)
    return probability(entry) if below_one else positive(entry)


def _setting_or_zero(entry: Entry) -> float | Recipe:
    return _only_prior(entry) if _is_prior(entry) else not_negative(entry)


def _only_prior(entry: Entry, below_one: bool = False) -> Recipe:
    if not _is_prior(entry):
        entry.expected('a prior, such as { prior = "beta", a = 1, b = 0.3 }')
    recipe = prior(entry)
    is_cut_above_zero = recipe.name == "truncnorm" and entry.value.get("low", -1) >= 0
    if (entry.value["prior"] == "normal" and not is_cut_above_zero) or (below_one and recipe.name != "Beta"):
        entry.refuse('needs a "beta" prior.' if below_one else 'needs a positive prior, such as "lognormal".')
    return recipe


def fidelity(entry: Entry) -> Recipe:
    """Reads `[fidelity]`. TOML's keys are text, so a level that is written as a number becomes one."""

    def costs(entry: Entry) -> dict[Any, float]:
        return {_level(name): positive(each) for name, each in entry.children()}

    return Recipe("Fidelity", entry.fields({"column": text, "costs": costs}, required=["column", "costs"]))


def _level(name: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(name)
    return name
