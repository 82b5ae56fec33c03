"""Small results from other forms of data, and of other questions. The saved files rely on these functions."""

import numpy as np
import pandas as pd
from scipy import stats

import dcto_torch as dt
from tests.release.features import ERRORS, QUICK, W, X, emulated, fit, problem, sag

MINUTES = np.arange(6.0)
POWER = np.array([0, 2, 2, 0, 1, 3.0])
CONSTANT = {"t": (0, 1)}


def plate(t, mesh="fine"):
    x, y = np.mgrid[0:1:5j, 0:1:5j].reshape(2, -1)
    return pd.DataFrame({"x": x, "z": y, "y": np.exp(t * x) + y + 0.1 * x * (mesh == "coarse")})


def warmth(minute, power, t):
    return 20 + t * np.cumsum(power * np.diff(minute, prepend=0))


def jitter(x, w, t, seed):
    return sag(x, w, t) * np.random.default_rng(seed).gamma(100, 0.01)


def two_gauges(x, w, t):
    return {"y": sag(x, w, t), "tilt": t * x}


def field(**changes):
    measured = {"x": [0.2, 0.55, 0.9], "z": [0.7, 0.3, 0.5], "y": [1.83, 1.69, 2.22]}
    stated = {"runs": dt.simulate(plate, CONSTANT, 6), "measurements": measured, "noise_sd": 0.02}
    return fit(dt.Problem(field=["x", "z"], calibration=CONSTANT, outputs="y", **stated | changes))


def fidelities():
    runs = [
        dt.simulate(lambda t, mesh=mesh: plate(t, mesh), CONSTANT, count).assign(mesh=mesh)
        for mesh, count in (("coarse", 8), ("fine", 3))
    ]
    return field(runs=pd.concat(runs), fidelity=dt.Fidelity("mesh", {"coarse": 1, "fine": 20}))


def signals():
    log = {"minute": MINUTES, "power": POWER, "y": warmth(MINUTES, POWER, 0.6) + ERRORS[:6]}
    stated = {"series": "minute", "signals": ["power"], "simulator": dt.Curve(warmth), "measurements": log}
    return fit(dt.Problem(calibration=CONSTANT, outputs="y", **stated))


def random_runs():
    runs = dt.simulate(jitter, {"x": (0, 1), "w": (1, 2)} | CONSTANT, 40)
    return fit(problem(simulator=None, runs=runs, emulator=dt.Emulator(stochastic=True)))


def nested_groups():
    columns = {"batch": np.repeat(list("ab"), 8), "part": np.repeat(list("cdef"), 4)}
    return fit(problem(calibration={"t": dt.PerGroup((0, 1))}, group=["batch", "part"], columns=columns))


def bias_by_output():
    stated = {"outputs": ["y", "tilt"], "simulator": two_gauges, "columns": {"tilt": 0.6 * X + ERRORS[::-1]}}
    return fit(problem(discrepancy={"y": dt.Discrepancy(kernel="matern52"), "tilt": False}, **stated))


def experiments():
    return fit({"direct": problem(discrepancy=False), "emulated": emulated(20)})


def reliability():
    inputs = {"x": stats.beta(2, 2), "w": stats.truncnorm(-3, 3, 1.5, 0.1)}
    return dt.reliability(fit(problem()), {"y": dt.Below(1.2)}, inputs, **QUICK)


def constants_campaign():
    made = dt.Campaign(emulated(20, measurements=None), **QUICK)
    made.run(lambda x, w: sag(x, w, 0.6), 3)
    made.ask()
    return made


_SAG = {"simulator": sag}
FORMS = {
    "field": (field, {}),
    "fidelities": (fidelities, {}),
    "signals": (signals, {"simulator": warmth}),
    "counts": (
        lambda: fit(problem(noise=dt.Counts(), columns={"y": np.round(sag(X, W, 0.6) + 9 * ERRORS)})),
        _SAG,
    ),
    "uncertain_controls": (lambda: fit(problem(noise_sd={"x": 0.02, "y": 0.02})), _SAG),
    "random_runs": (random_runs, {}),
    "nested_groups": (nested_groups, _SAG),
    "bias_by_output": (bias_by_output, {"simulator": two_gauges}),
    "experiments": (experiments, {"simulator": {"direct": sag}}),
    "reliability": (reliability, _SAG),
    "constants_campaign": (constants_campaign, {}),
}
