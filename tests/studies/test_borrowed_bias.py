"""An output that was never measured borrows the relative bias that the measured ones show."""

import numpy as np
import pytest
from scipy import stats

import dcto_torch as dt

LOADS, AT = np.linspace(1, 2, 12), {"load": [1.0, 2.0]}
QUICK = {"seed": 0, "ess": 100}


def beam(load, stiffness):
    return {"sag": load / stiffness, "stress": 100 * load}


def problem(error=0.3, **changes):
    stated = {
        "controls": {"load": (1, 2)},
        "calibration": {"stiffness": (1.9, 2.1)},
        "outputs": ["sag", "stress"],
        "simulator": beam,
        "measurements": {"load": LOADS, "sag": LOADS / 2 * (1 + error * LOADS / 1.5)},
        "noise": {"sag": dt.Noise(0.002, gauge=True)},
    }
    return dt.Problem(**stated | changes)


def relative_sds(fit):
    predicted = fit.predict(AT)
    return (predicted["stress_sd"] / predicted["stress_mean"]).to_numpy()


@pytest.fixture(scope="module")
def biased():
    return dt.calibrate(problem(), **QUICK)


def test_its_size_follows_what_was_seen(biased):
    assert relative_sds(biased) == pytest.approx([0.3, 0.3], rel=0.7)
    assert relative_sds(dt.calibrate(problem(0.0), **QUICK)).max() < 0.04
    assert biased.predict(AT)["stress_mean"].tolist() == pytest.approx([100, 200])
    assert "borrowed from sag" in " ".join(str(biased).split())


def test_a_stated_bias_lends_just_its_share():
    fit = dt.calibrate(
        problem(
            discrepancy={"sag": dt.Discrepancy(sd=1e-6, relative=0, drift=0, mean=lambda load: 0.05 * load)}
        ),
        **QUICK,
    )
    # A tenth of the stress, and a plain term of three tenths of that at its usual size.
    plain = 0.3 * 100 * np.sqrt(np.mean(LOADS**2))
    share = 0.05 * fit.draws["stiffness"].mean()
    assert fit.predict(AT)["stress_sd"].tolist() == pytest.approx(
        share * np.hypot([100, 200], plain), rel=0.01
    )


def test_it_leaves_the_calibration_alone_and_can_be_turned_off(biased):
    exact = dt.calibrate(problem(discrepancy={"stress": False}), **QUICK)
    assert relative_sds(exact).max() < 1e-5
    assert exact.draws["stiffness"].mean() == pytest.approx(biased.draws["stiffness"].mean(), abs=0.02)
    assert relative_sds(dt.calibrate(problem(discrepancy={"sag": False}), **QUICK)).max() < 1e-5
    assert relative_sds(dt.calibrate(problem(measurements=None), **QUICK)).max() < 1e-5


@pytest.mark.slow
def test_every_verb_allows_for_it(biased, tmp_path):
    risk = dt.reliability(biased, {"stress": dt.Below(190)}, {"load": stats.norm(1.5, 0.05)}, seed=0)
    assert risk.summary().loc["probability", "q95"] > 0.1
    built = dt.calibrate(problem(controls=None, design={"load": (1, 2)}), **QUICK)
    best = dt.dcto(built, {"load": dt.Maximize(), "stress": dt.Below(190)}, **QUICK)
    assert best.recommended["load"] < 1.7
    assert built.predict(best.recommended, level=0.8)["stress_upper"].item() == pytest.approx(190, rel=0.05)
    biased.save(tmp_path / "fit.dcto")
    assert relative_sds(dt.load(tmp_path / "fit.dcto", simulator=beam)) == pytest.approx(relative_sds(biased))


def test_a_transformed_output_borrows_the_same_share(biased):
    logged = dt.calibrate(problem(transform={"stress": "log"}), **QUICK).predict(AT, level=0.68)
    assert np.log(logged["stress_upper"] / [100, 200]).tolist() == pytest.approx(
        relative_sds(biased), rel=0.35
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"group": "rig"},
        {"discrepancy": {"sag": "robust"}},
        {"simulator": None, "runs": dt.simulate(beam, {"load": (1, 2), "stiffness": (1.9, 2.1)}, 15, seed=0)},
    ],
)
def test_it_goes_with_other_forms(changes, short_chains):
    measured = problem().measurements.assign(rig=np.arange(12) % 3)
    fit = dt.calibrate(problem(measurements=measured, **changes), **QUICK)
    assert relative_sds(fit).min() > 0.05
    assert not any("off in stress" in each.message for each in fit.verdict())


def test_a_problem_with_no_measurements_borrows_from_the_other_experiments(biased, tmp_path):
    test = problem(outputs="sag", simulator=lambda load, stiffness: load / stiffness)
    part = dt.Problem(controls={"load": (1, 2)}, outputs="stress", simulator=lambda load: 100 * load)
    fit = dt.calibrate({"test": test, "part": part}, **QUICK)
    assert relative_sds(fit["part"]) == pytest.approx(relative_sds(biased), rel=0.35)
    fit["part"].save(tmp_path / "part.dcto")
    loaded = dt.load(tmp_path / "part.dcto", simulator=lambda load: 100 * load)
    assert relative_sds(loaded) == pytest.approx(relative_sds(fit["part"]))
    assert relative_sds(dt.calibrate(fit["part"].problem, **QUICK)).max() < 1e-5
