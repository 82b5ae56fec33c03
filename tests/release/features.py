"""Small results that use scales, categories, groups and other features. The saved files rely on `sag`."""

import numpy as np
import pandas as pd
from scipy import stats

import dcto_torch as dt

X = np.tile(np.linspace(0.1, 1, 4), 4)
W = np.repeat([1.0, 1.3, 1.6, 2.0], 4)
ERRORS = np.random.default_rng(0).normal(0, 0.02, len(X))
QUICK = {"ess": 10, "seed": 1}


def sag(x, w, t):
    return (1 + t * x) / w


def curve(x, w, t):
    return sag(x, np.asarray(w)[..., None], np.asarray(t)[..., None])


def by_metal(x, w, metal, t):
    return sag(x, w, t) * np.where(metal == "tin", 2, 1)


def problem(**changes):
    measurements = {"x": X, "w": W, "y": sag(X, W, 0.6) + ERRORS} | changes.pop("columns", {})
    stated = {"controls": {"x": (0, 1)}, "design": {"w": (1, 2)}, "calibration": {"t": (0, 1)}}
    return dt.Problem(**stated | {"outputs": "y", "simulator": sag, "measurements": measurements} | changes)


def emulated(count, **changes):
    runs = dt.simulate(sag, {"x": (0, 1), "w": (1, 2), "t": (0, 1)}, count)
    return problem(
        simulator=None, runs=runs.set_axis(["x", "w", "t", "y", *runs.columns[4:]], axis=1), **changes
    )


def fit(stated):
    return dt.calibrate(stated, max_draws=8, **QUICK)


def scales():
    stated = {"calibration": {"t": stats.lognorm(0.5, scale=0.6)}, "design": {"w": dt.Log(1, 2)}}
    return fit(problem(transform="log", **stated))


def noise():
    censored = ["<0.6" if y < 0.6 else str(y) for y in sag(X, W, 0.6) + ERRORS]
    return fit(problem(noise=dt.Noise(relative=None, tails="student"), columns={"y": censored}))


def categories():
    metal = np.tile(["tin", "lead"], 8)
    columns = {"metal": metal, "y": sag(X, W, 0.6) * (1 + (metal == "tin")) + ERRORS}
    design = {"w": (1, 2), "metal": dt.Choice(["tin", "lead"])}
    stated = problem(design=design, simulator=by_metal, columns=columns, derived={"cost": "3 * w"})
    return dt.dcto(fit(stated), {"cost": dt.Minimize(), "y": dt.Below(1.2)}, **QUICK)


def specimens():
    stated = problem(
        calibration={"t": dt.PerGroup((0, 1))},
        group="batch",
        scatter={"w": 0.02},
        columns={"batch": np.repeat(list("abcd"), 4)},
    )
    return dt.dcto(fit(stated), {"w": dt.Minimize(), "y": dt.Below(1.2, share=0.9)}, **QUICK)


def campaign(journal=None):
    made = dt.Campaign(emulated(20, measurements=None), {"y": dt.Target(0.9)}, journal=journal, **QUICK)
    made.run(lambda x, w: sag(x, w, 0.6), 3)
    made.tell(pd.DataFrame({"x": [0.5], "w": [1.9], "y": [np.nan]}))
    made.ask()
    return made


FEATURES = {
    "scales": (scales, {"simulator": sag}),
    "noise": (noise, {"simulator": sag}),
    "curve": (lambda: fit(problem(simulator=dt.Curve(curve, True), series="x")), {"simulator": curve}),
    "categories": (categories, {"simulator": by_metal}),
    "specimens": (specimens, {"simulator": sag}),
    "expensive": (lambda: fit(problem(simulator=dt.Expensive(sag, 40))), {}),
    "robust": (lambda: fit(emulated(20, discrepancy="robust")), {}),
    "unsampled": (lambda: dt.dcto(fit(emulated(60)), {"y": dt.Target(0.9)}, **QUICK), {}),
    "robust_campaign": (campaign, {}),
}
