"""The saved archives: how each was made, and what `load` must be given again."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pyro.distributions
import torch
from botorch.acquisition import qLogExpectedImprovement
from gpytorch.kernels import MaternKernel, RQKernel
from torch import distributions as priors

import dcto_torch as dt
from dcto_torch import examples
from tests.release import cases
from tests.release.cases import beam, direct, emulated, plates, sag, series
from tests.release.features import FEATURES
from tests.release.forms import FORMS
from tests.release.observe import at_the_measurements, design_in_brief, observed, plain

SAVED = Path(__file__).with_name("saved")
BOTH = ["sag", "mass"]
AT = {"load": [0.6, 0.9]}
OWN_PRIORS = {"softness": cases.OwnPrior(1.2, 0.2)}


def folder_of(number):
    return SAVED / f"format_{number}"


@cache
def record(folder, name="records"):
    return json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))


def opened(name, folder):
    return dt.load(folder / f"{name}.dcto", **ARCHIVES[name][1])


def seen(name, result):
    """What is recorded. Categories have no box to predict in, and unsampled draws are made after loading."""
    if name == "experiments":
        return {"joint": plain(result.summary())} | {
            each: observed(result[each]) for each in ("direct", "emulated")
        }
    if name in FORMS and isinstance(result, dt.Calibration):
        return at_the_measurements(result)
    return design_in_brief(result) if name in ("categories", "specimens", "unsampled") else observed(result)


def _fit(problem, method="modular", **options):
    return dt.calibrate(problem, method, ess=10, max_draws=8, seed=1, **options)


def _several_outputs():
    runs, measured = cases.runs(), cases.measurements().assign(error=np.linspace(0.01, 0.02, 8))
    runs.loc[3, "sag"] = measured.loc[2, "mass"] = measured.loc[5, "depth"] = np.nan
    return emulated(outputs=BOTH, runs=runs, measurements=measured, noise_sd={"sag": "error", "mass": None})


def _correlated():
    lags = np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    return direct(noise_covariance=1e-4 * 0.5**lags, discrepancy=False)


def _listed_priors():
    shifted = priors.TransformedDistribution(priors.Beta(2.0, 2.0), [priors.AffineTransform(0.5, 1.5)])
    mixture = priors.MixtureSameFamily(
        priors.Categorical(torch.tensor([0.5, 0.5])),
        priors.LogNormal(torch.tensor([-1.0, 0.0]), torch.tensor([0.3, 0.3])),
    )
    bias = dt.Discrepancy(sd=pyro.distributions.HalfNormal(0.05), lengthscale=mixture)
    return direct(calibration={"softness": shifted}, discrepancy=bias)


def _form(kernel, mean):
    emulator = dt.Emulator(kernel=kernel, mean=mean, power=1.8, nugget=1e-5)
    return emulated(emulator=emulator, discrepancy=dt.Discrepancy(kernel=kernel, mean=mean, power=1.7))


def _design(given, goals, **options):
    return dt.dcto(given, goals, ess=10, seed=2, **options)


def _two_outputs():
    return _fit(direct(outputs=BOTH, simulator=beam, noise_sd=0.01), "map", resamples=6)


def _campaign(problem, goal, **options):
    campaign = dt.Campaign(problem, {"sag": goal}, ess=10, seed=3, **options)
    asked = campaign.ask(4)
    told = asked[:3].assign(sag=sag(**asked[:3], softness=cases.SOFTNESS) * [1, 1, np.nan])
    campaign.tell(told)
    return campaign


def _inversion(method, function=cases.tank, **options):
    target = cases.tank(**cases.TANK_TRUTH) + cases.errors(12, 0.02)
    return dt.invert(function, cases.TANK, target, 14, 8, method, **options)


def _own_kernels():
    emulator = dt.Emulator(kernel=_KERNELS["emulator"], mean="constant")
    return {"emulator": emulator, "discrepancy": dt.Discrepancy(kernel=_KERNELS["discrepancy"])}


_SAG, _BEAM = {"simulator": sag}, {"simulator": beam}
_KERNELS = {"emulator": RQKernel(ard_num_dims=3), "discrepancy": MaternKernel()}
ARCHIVES = FEATURES | FORMS
ARCHIVES |= {
    "vibration": (lambda: dt.dcto(examples.vibration(), {"damping": dt.Target(0.3)}, ess=50, seed=0), {}),
    "saved_again": (lambda: opened("modular", folder_of(1)), {}),
    "own_kernels": (lambda: _fit(emulated(**_own_kernels()), "map", resamples=3), _KERNELS),
    "one_output_unmeasured": (
        lambda: _fit(emulated(outputs=BOTH, measurements=cases.measurements().drop(columns="mass"))),
        {},
    ),
    "modular": (lambda: _fit(emulated()), {}),
    "function": (lambda: _fit(direct()), _SAG),
    "full": (lambda: _fit(emulated(noise_sd=0.01), "full"), {}),
    "map_bootstrap": (lambda: _fit(emulated(), "map", resamples=5), {}),
    "map_jackknife": (lambda: _fit(direct(), "map", uncertainty="jackknife"), _SAG),
    "published": (
        lambda: _fit(
            emulated(emulator=dt.Emulator.published(), discrepancy=dt.Discrepancy.published()), "full"
        ),
        {},
    ),
    "several_outputs": (lambda: _fit(_several_outputs()), {}),
    "matern52_linear": (lambda: _fit(_form("matern52", "linear"), "map", resamples=3), {}),
    "matern32_quadratic": (lambda: _fit(_form("matern32", "quadratic"), "map", resamples=3), {}),
    "power_constant": (lambda: _fit(_form("power-exponential", "constant"), "map", resamples=3), {}),
    "varying": (lambda: _fit(emulated(calibration={"softness": dt.Varying((0.5, 2), ["load"], 0.9)})), {}),
    "varying_over_two": (
        lambda: _fit(
            direct(calibration={"softness": dt.Varying(priors.LogNormal(0.2, 0.3), ["load", "depth"], 1.0)}),
            "map",
            resamples=3,
        ),
        _SAG,
    ),
    "orthogonal": (lambda: _fit(direct(discrepancy=dt.Discrepancy(orthogonal=True))), _SAG),
    "orthogonal_from_runs": (
        lambda: _fit(emulated(discrepancy=dt.Discrepancy(orthogonal=True)), "map", resamples=3),
        {},
    ),
    "known_mean": (
        lambda: _fit(direct(discrepancy=dt.Discrepancy(mean={"sag": 0.03}, sd=0.02, lengthscale=0.5))),
        _SAG,
    ),
    "mean_function": (
        lambda: _fit(direct(discrepancy=dt.Discrepancy(mean=cases.shear, precision=50, correlation=0.8))),
        _SAG | {"discrepancy_mean": cases.shear},
    ),
    "noise_covariance": (lambda: _fit(_correlated()), _SAG),
    "listed_priors": (lambda: _fit(_listed_priors()), _SAG),
    "own_prior": (
        lambda: _fit(direct(calibration=OWN_PRIORS, discrepancy=False)),
        _SAG | {"priors": OWN_PRIORS},
    ),
    "no_measurements": (lambda: _fit(emulated(measurements=None, discrepancy=True)), {}),
    "no_settings": (
        lambda: _fit(
            dt.Problem(
                calibration=cases.TANK | {"start": (1, 2)},
                outputs="y",
                runs=cases.spread(cases.TANK | {"start": (1, 2)}, 12).eval("y = start + rate ** 2"),
                measurements={"y": [1.5, 1.52, 1.49]},
                discrepancy=False,
            )
        ),
        {},
    ),
    "many_measurements": (
        lambda: _fit(direct(measurements=cases.measurements(410), noise_sd=0.01), "map", resamples=2),
        _SAG,
    ),
    "series_of_dates": (lambda: _fit(series()), {}),
    "series_with_basis": (
        lambda: _fit(series(np.arange(12.0), emulator=dt.Emulator(basis=2)), "map", resamples=3),
        {},
    ),
    "series_function": (
        lambda: _fit(
            series(np.arange(12.0), runs=None, simulator=cases.decay, calibration={"rate": (0.05, 0.5)}),
            "map",
            resamples=3,
        ),
        {"simulator": cases.decay},
    ),
    "design_with_limits": (
        lambda: _design(
            _two_outputs(), {"mass": dt.Minimize(2), "sag": [dt.Below(0.5, 0.8), dt.Above(0.1)]}, at=AT
        ),
        _BEAM,
    ),
    "design_two_step": (
        lambda: _design(_fit(emulated(), "map", resamples=3), {"sag": dt.Target(0.4)}, method="two-step"),
        {},
    ),
    "design_with_gap": (
        lambda: _design(
            _two_outputs(),
            {"sag": dt.Target([0.3, 0.45], 2, 0.05), "mass": dt.Minimize(target=1.5)},
            at=AT,
            gap=dt.Gap(variance={"sag": priors.Gamma(4.0, 8.0), "mass": "reference"}, lengthscale=0.3),
        ),
        _BEAM,
    ),
    "design_of_listed_values": (
        lambda: _design(
            plates(), {"stiffness": dt.Maximize(), "mass": dt.Below(3)}, gap=dt.Gap(variance=0.1, shared=True)
        ),
        {"simulator": cases.plate},
    ),
    "pareto": (
        lambda: dt.pareto(_two_outputs(), {"sag": dt.Minimize()}, {"mass": [2.5, 3.5, 9]}, AT, seed=2),
        _BEAM,
    ),
    "campaign": (lambda: _campaign(emulated(noise_sd=0.01), dt.Target(0.4), at=AT), {}),
    "campaign_of_a_function": (
        lambda: _campaign(
            direct(measurements=None), dt.Target(0.4), rule="optimum", gap=dt.Gap(variance=0.1)
        ),
        _SAG,
    ),
    "campaign_with_own_rule": (
        lambda: _campaign(direct(discrepancy=False), dt.Minimize(), rule=qLogExpectedImprovement),
        _SAG | {"rule": qLogExpectedImprovement},
    ),
    "campaign_not_begun": (lambda: dt.Campaign(emulated(), {"sag": dt.Target(0.4)}, ess=10, seed=3), {}),
    "inversion": (lambda: _inversion("auto", cases.leaky_tank, transform="log", noise_sd=0.02), {}),
    "inversion_by_msce": (lambda: _inversion("msce"), {}),
    "inversion_by_history_matching": (lambda: _inversion("history-matching"), {}),
}
