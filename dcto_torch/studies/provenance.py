"""The versions that made a result. A loaded result keeps those that it was saved with."""

import platform
from functools import cache
from importlib import metadata

from dcto_torch import __version__

_LIBRARIES = ("torch", "gpytorch", "botorch", "pyro-ppl", "numpy", "scipy", "pandas")


def versions_of(result: object) -> dict[str, str]:
    return dict(vars(result).get("_versions") or _installed())


def remember_versions(result: object, versions: dict[str, str]) -> None:
    vars(result)["_versions"] = dict(versions)


@cache
def _installed() -> dict[str, str]:
    versions = {"dcto_torch": __version__, "Python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions
