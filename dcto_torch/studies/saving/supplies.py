"""Hands out the code that the user passes to `load`, which an archive cannot hold."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from dcto_torch.errors import InputError
from dcto_torch.problem.fitted_model import is_botorch_model
from dcto_torch.problem.options import Discrepancy, Emulator


@dataclass
class Supplies:
    """Holds the arguments of `load`. `used` names those that the archive has asked for so far."""

    archive: str
    simulator: Any
    discrepancy_mean: Any
    priors: Mapping[str, Any]
    rule: Any
    emulator: Any
    discrepancy: Any
    device: Any
    derived: Mapping[str, Any] = field(default_factory=dict)
    used: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not isinstance(self.priors, Mapping):
            raise InputError(f"priors is {type(self.priors).__name__}. Give a dict of name to distribution.")
        if not isinstance(self.derived, Mapping):
            raise InputError(f"derived is {type(self.derived).__name__}. Give a dict of name to function.")

    def of_experiment(self, name: str, names: Collection[str]) -> "Supplies":
        """Returns what one experiment gets.

        An argument serves them all, unless it is a dict by their `names`.
        """
        own = {
            argument: given.get(name, {} if argument in ("priors", "derived") else None)
            for argument, given in vars(self).items()
            if isinstance(given, Mapping) and given and set(given) <= set(names)
        }
        return replace(self, **own, used=[])

    def formula(self, quantity: str, name: str) -> Any:
        what, example = (
            f'the function {name} as the derived "{quantity}"',
            f'derived={{"{quantity}": {name}}}',
        )
        return self._given(self.derived.get(quantity), "derived", what, example)

    def function(self, argument: str, name: str) -> Any:
        return self._given(getattr(self, argument), argument, f"the function {name}", f"{argument}={name}")

    def prior(self, place: str, name: str) -> Any:
        what, example = f'a {name} as the prior of "{place}"', f'priors={{"{place}": ...}}'
        return self._given(self.priors.get(place), "priors", what, example)

    def module(self, place: str, name: str) -> Any:
        """Returns the code at a place such as "emulator", "emulator.kernel" or "discrepancy.sag.mean"."""
        argument, _, rest = place.partition(".")
        output, _, part = rest.rpartition(".")
        given, example = getattr(self, argument), f"{argument.capitalize()}({part}=...)" if part else "model"
        if output:
            given = given.get(output) if isinstance(given, Mapping) else None
            example = f'{{"{output}": {example}}}'
        if isinstance(given, Emulator | Discrepancy):
            given = getattr(given, part, None)
        kind: Any = Kernel if part == "kernel" else Mean if argument == "emulator" else Callable
        is_right = isinstance(given, kind) if part else is_botorch_model(given)
        example = f"{argument}={example}"
        role = place.replace(".", "'s ")
        return self._given(given if is_right else None, argument, f"a {name} as the {role}", example)

    def other_form(self, fault: str) -> InputError:
        """Returns the error for code that was passed again, but does not suit the saved parameters."""
        return InputError(
            f"The {' and '.join(self.used)} passed to load {fault} than {self.archive} was made with. "
            "Pass what it was saved with."
        )

    def _given(self, value: Any, argument: str, what: str, example: str) -> Any:
        if value is None:
            raise InputError(
                f"{self.archive} was made with {what}, and an archive holds no code. "
                f"Pass it again: load(path, {example})."
            )
        self.used += [argument] * (argument not in self.used)
        return value
