"""Which outputs have a bias, and of which form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gpytorch.kernels import Kernel

from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.problem.options import Discrepancy, own_copy


@dataclass(frozen=True)
class BiasForm:
    """The `options` that some `outputs` share.

    Those that are `asked` have the bias even if never measured.
    """

    options: Discrepancy
    outputs: tuple[str, ...]
    asked: tuple[str, ...]
    is_robust: bool = False


def check_discrepancy(given: Any, outputs: Sequence[str]) -> None:
    for output, each in zip(outputs, checks.by_output(given, outputs, "discrepancy"), strict=True):
        what = f'The discrepancy of "{output}"' if isinstance(given, Mapping) else "discrepancy"
        if isinstance(each, Kernel):
            raise InputError(f"{what} is a kernel. Write discrepancy=Discrepancy(kernel=...).")
        if not _is_robust(each) and not isinstance(each, bool | np.bool_ | Discrepancy | None):
            raise InputError(
                f'{what} is {each!r}. Give True, False, "robust" or Discrepancy(...), or a dict of them by '
                "output."
            )


def bias_forms(given: Any, outputs: Sequence[str], are_measured: bool) -> tuple[BiasForm, ...]:
    """Groups the outputs by what `discrepancy=` says of them. A robust form comes first."""
    stated = dict(zip(outputs, checks.by_output(given, outputs, "discrepancy"), strict=True))
    alike: dict[Any, list[str]] = {}
    for output, each in stated.items():
        if each or (each is None and are_measured):
            alike.setdefault(id(each) if isinstance(each, Discrepancy) else _is_robust(each), []).append(
                output
            )
    forms = [
        BiasForm(
            own_copy(first) if isinstance(first := stated[names[0]], Discrepancy) else Discrepancy(),
            tuple(names),
            tuple(name for name in names if stated[name] is not None),
            _is_robust(first),
        )
        for names in alike.values()
    ]
    return tuple(sorted(forms, key=lambda form: not form.is_robust))


def _is_robust(given: Any) -> bool:
    return isinstance(given, str) and given == "robust"
