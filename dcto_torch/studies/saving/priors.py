"""Stores a distribution as a class name and its arguments. Only listed classes, and SciPy's, are built."""

from typing import Any

import torch
from scipy import stats
from torch import Tensor, distributions
from torch.distributions import Distribution, Transform, transforms

from dcto_torch.imports import importing
from dcto_torch.problem.scipy_priors import SciPyPrior, is_from_scipy

# By class: its arguments in order, each as the attribute that holds it.
_SHARED = {
    **dict.fromkeys(["Cauchy", "Gumbel", "Laplace", "LogNormal", "Normal"], ("loc", "scale")),
    **dict.fromkeys(["Beta", "Kumaraswamy"], ("concentration1", "concentration0")),
    **dict.fromkeys(["Gamma", "InverseGamma"], ("concentration", "rate")),
    **dict.fromkeys(["HalfCauchy", "HalfNormal"], ("scale",)),
    **dict.fromkeys(["Categorical", "ContinuousBernoulli"], ("probs",)),
    "Dirichlet": ("concentration",),
    "MultivariateNormal": ("loc", "covariance_matrix"),
    "Chi2": ("df",),
    "Exponential": ("rate",),
    "FisherSnedecor": ("df1", "df2"),
    "Independent": ("base_dist", "reinterpreted_batch_ndims"),
    "MixtureSameFamily": ("mixture_distribution", "component_distribution"),
    "Pareto": ("scale", "alpha"),
    "StudentT": ("df", "loc", "scale"),
    "TransformedDistribution": ("base_dist", "transforms"),
    "Uniform": ("low", "high"),
    "VonMises": ("loc", "concentration"),
    "Weibull": ("scale", "concentration"),
}
_ALLOWED: dict[str, dict[str, tuple[str, ...]]] = {
    "torch": _SHARED | {"GeneralizedPareto": ("loc", "scale", "concentration")},
    "transform": {
        **dict.fromkeys(["AbsTransform", "ExpTransform", "SigmoidTransform"], ()),
        **dict.fromkeys(["SoftplusTransform", "TanhTransform"], ()),
        "AffineTransform": ("loc", "scale"),
        "ComposeTransform": ("parts",),
        "PowerTransform": ("exponent",),
    },
    "pyro": _SHARED
    | {
        **dict.fromkeys(["AsymmetricLaplace", "SkewLogistic"], ("loc", "scale", "asymmetry")),
        **dict.fromkeys(["Logistic", "SoftLaplace"], ("loc", "scale")),
        "MultivariateStudentT": ("df", "loc", "scale_tril"),
        "AffineBeta": ("concentration1", "concentration0", "loc", "scale"),
        "FoldedDistribution": ("base_dist",),
        "SoftAsymmetricLaplace": ("loc", "scale", "asymmetry", "softness"),
    },
}


class _NotListed(Exception):
    pass


def pack_prior(prior: Distribution) -> dict[str, Any] | None:
    """Returns the prior as plain data, or None if it or any part of it is of a class that is not listed."""
    try:
        return _packed(prior)
    except _NotListed:
        return None


def unpack_prior(packed: Any) -> Any:
    if isinstance(packed, list):
        return [unpack_prior(item) for item in packed]
    if isinstance(packed, int | float):
        return packed
    if not isinstance(packed, dict):
        # In the precision that the user gave, so that it is the same prior.
        return torch.tensor(packed, dtype=getattr(torch, packed.dtype.name), device="cpu")
    library, name = packed["library"], packed["class"]
    if library == "scipy" and isinstance(family := getattr(stats, name, None), stats.rv_continuous):
        return family(*packed["arguments"], **packed["keywords"])
    if name not in _ALLOWED.get(library, ()):
        raise ValueError(f"{library}.{name} is not a distribution that an archive may name")
    return getattr(_home(library), name)(*unpack_prior(packed["arguments"]))


def _packed(value: Any) -> Any:
    if isinstance(value, Tensor) and value.dtype != torch.bfloat16:
        return value.detach().cpu().numpy()
    if isinstance(value, int | float):
        return value
    if isinstance(value, list):
        return [_packed(item) for item in value]
    if isinstance(value, SciPyPrior) or is_from_scipy(value):
        return _of_scipy(getattr(value, "frozen", value))
    name = type(value).__name__
    library = "transform" if isinstance(value, Transform) else type(value).__module__.partition(".")[0]
    if name not in _ALLOWED.get(library, ()) or getattr(_home(library), name, None) is not type(value):
        raise _NotListed
    arguments = [_packed(getattr(value, attribute)) for attribute in _ALLOWED[library][name]]
    return {"library": library, "class": name, "arguments": arguments}


def _of_scipy(frozen: Any) -> dict[str, Any]:
    name = getattr(getattr(frozen, "dist", None), "name", "")
    if not name or type(getattr(stats, name, None)) is not type(frozen.dist):
        raise _NotListed
    keywords = {key: float(value) for key, value in frozen.kwds.items()}
    return {
        "library": "scipy",
        "class": name,
        "arguments": list(map(float, frozen.args)),
        "keywords": keywords,
    }


def _home(library: str) -> Any:
    if library != "pyro":
        return transforms if library == "transform" else distributions
    with importing():
        import pyro.distributions
    return pyro.distributions
