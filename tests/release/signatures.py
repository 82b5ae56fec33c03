"""The parameters of everything public, as plain data."""

import inspect
from functools import cache, reduce

import dcto_torch as dt
from dcto_torch import acquisition, examples
from tests.release import cases

MODULES = {"dt": dt, "acquisition": acquisition, "examples": examples}


@cache
def roots():
    """The modules, and objects whose classes have no public name."""
    model = dt.calibrate(cases.direct(measurements=None), ess=1, max_draws=8, seed=0).model
    return MODULES | {"model": model, "matched": model.moment_matched()}


def find(path):
    root, *names = path.split(".")
    return reduce(getattr, names, MODULES.get(root) or roots()[root])


def parameters(function):
    """In order: each one's name, its kind, and the `repr` of its default if it has one."""
    return [
        [each.name, each.kind.name, *([] if each.default is each.empty else [repr(each.default)])]
        for each in inspect.signature(function).parameters.values()
        if not (each.name.startswith("_") and each.default is not each.empty)
    ]
