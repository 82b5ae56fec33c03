"""The versions that made a result. A loaded result keeps those that it was saved with."""

import platform
from functools import cache
from importlib import metadata

from dcto_torch.version import __version__

_LIBRARIES = ("torch", "gpytorch", "botorch", "pyro-ppl", "numpy", "scipy", "pandas")


def installed_versions() -> dict[str, str]:
    return {"dcto_torch": __version__, "Python": platform.python_version()} | {
        name: _version(name) for name in _LIBRARIES
    }


@cache
def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "unknown"
