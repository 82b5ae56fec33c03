"""What a release saved opens whole, and is still of use."""

import pickle
from functools import cache

import numpy as np
import pytest

import dcto_torch as dt
from dcto_torch.storage import archive
from tests.release import cases
from tests.release.archives import ARCHIVES, SAVED, folder_of, opened, record, seen
from tests.release.observe import differences, observed, plain

FIRST = folder_of(1)
FILES = sorted(SAVED.glob("format_*/*.dcto"))

# The `fit.discrepancy` of release 0.1.0 left out a known mean and orthogonality, which its fits did use.
CORRECTED = {
    **dict.fromkeys(["orthogonal", "orthogonal_from_runs"], "/discrepancy/covariance/"),
    **dict.fromkeys(["known_mean", "mean_function"], "/discrepancy/mean/"),
}


def each_of(files):
    return pytest.mark.parametrize("path", files, ids=lambda path: f"{path.parent.name}/{path.stem}")


@cache
def loaded(name, folder=FIRST):
    return opened(name, folder)


def changes(path, result):
    then, now = record(path.parent)[path.stem], seen(path.stem, result)
    found = differences(then, now)
    if path.stem == "expensive":
        # Beside a focused emulator, the GPyTorch modules are not saved. They are fitted when asked for, and
        # so agree only as far as a search is taken.
        found = [each for each in found if not each.startswith("/emulator/")] + differences(
            then, now, share=1e-3
        )
    return [change for change in found if not change.startswith(CORRECTED.get(path.stem, ()))]


def keys(content, place=""):
    """The place of everything in nested dicts and sequences. A table need not state any units."""
    if not isinstance(content, dict | list | tuple) or place.endswith("/units"):
        return set()
    items = content.items() if isinstance(content, dict) else enumerate(content)
    return {found for key, item in items for found in (f"{place}/{key}", *keys(item, f"{place}/{key}"))}


@each_of(FILES)
def test_an_archive_gives_what_it_gave(path):
    assert changes(path, loaded(path.stem, path.parent)) == []


@each_of(FILES)
def test_it_is_migrated_to_what_is_saved_today_and_gives_the_same_again(path, tmp_path):
    loaded(path.stem, path.parent).save(tmp_path / path.name)
    migrated, today = (archive.read(each)[1] | {"versions": None} for each in (path, tmp_path / path.name))
    assert sorted(keys(migrated) ^ keys(today)) == []
    assert changes(path, opened(path.stem, tmp_path)) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["modular", "design_with_limits", "pareto", "inversion"])
def test_a_result_made_today_can_be_used_and_then_pickled(name):
    result = ARCHIVES[name][0]()
    assert differences(observed(result), observed(pickle.loads(pickle.dumps(result)))) == []


@pytest.mark.parametrize("name", record(FIRST, "cross_validation"))
def test_a_loaded_calibration_cross_validates_as_it_did(name):
    validation = loaded(name).cross_validate()
    now = plain({"runs": validation.runs, "measurements": validation.measurements})
    assert differences(record(FIRST, "cross_validation")[name], now) == []


@pytest.mark.parametrize(
    ("name", "argument"),
    [
        (name, argument)
        for name in ("mean_function", "own_prior", "campaign_with_own_rule")
        for argument in ARCHIVES[name][1]
    ],
)
def test_load_names_the_code_that_it_must_be_given_again(name, argument):
    rest = {key: value for key, value in ARCHIVES[name][1].items() if key != argument}
    with pytest.raises(dt.InputError, match=argument):
        dt.load(FIRST / f"{name}.dcto", **rest)


def test_a_changed_simulator_is_a_finding_and_another_one_is_refused():
    path = FIRST / "function.dcto"
    nudged = dt.load(
        path, lambda load, depth, softness: cases.sag(load, depth, softness) + 2e-3, device="cpu"
    )
    assert "model-changed" in cases.codes(nudged)
    with pytest.raises(dt.InputError):
        dt.load(path, lambda load, depth, softness: 2 * cases.sag(load, depth, softness))


@pytest.mark.parametrize(("name", "number"), [("modular", 1), ("saved_again", 2)])
def test_a_problem_of_the_first_release_keeps_its_model_when_calibrated_again(name, number):
    then = loaded(name, folder_of(number))
    now = dt.calibrate(then.problem, "map", resamples=2, seed=0)
    assert list(now.draws) == list(then.draws)
    today = dt.calibrate(then.problem.replace(discrepancy=None, emulator=None), "map", resamples=2, seed=0)
    assert set(today.draws) - set(then.draws) == {
        f"discrepancy_{term}[sag]" for term in ("scale", "relative", "drift")
    }


def test_a_loaded_calibration_answers_a_new_question():
    depth = dt.dcto(loaded("modular"), {"sag": dt.Target(0.4)}, {"load": [0.75]}, ess=10).recommended["depth"]
    assert depth == pytest.approx(1.5, abs=0.06)


def test_a_loaded_problem_can_be_changed_and_calibrated_again():
    problem = loaded("series_of_dates").problem.replace(discrepancy=False)
    assert dt.calibrate(problem, "map", resamples=2, seed=0).summary()["mean"]["rate"] == pytest.approx(
        0.2, abs=0.02
    )


@each_of([path for path in FILES if path.stem.startswith("campaign")])
def test_a_loaded_campaign_goes_on(path):
    campaign = opened(path.stem, path.parent)
    before, pending, failures = campaign.measurements, campaign.pending, campaign.failures
    calls = []
    campaign.run(
        cases.counted(lambda load, depth: cases.sag(load, depth, cases.SOFTNESS), calls), len(pending) + 1
    )
    assert calls[: len(pending)] == pending.to_dict("records")
    assert (len(campaign.measurements), len(campaign.pending)) == (len(before) + len(pending) + 1, 0)
    assert np.array_equal(campaign.measurements[: len(before)], before)
    assert campaign.failures.equals(failures)
    if path.stem == "campaign":
        assert calls[-1]["load"] in (0.6, 0.9)
        result = campaign.result()
        assert result.recommended["depth"] == pytest.approx(1.53, abs=0.08)
        assert "experiments-failed" in cases.codes(result)


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        (
            "noise_covariance",
            [None, "calibration", "parameters", "fit", "cross-validation", "sensitivity", "chains"],
        ),
        ("design_with_limits", [None, "design", "parameters"]),
        ("pareto", [None, "parameters"]),
        ("inversion", ["all", "fit", "knots", "elbow", "progress"]),
    ],
)
def test_a_loaded_result_draws_each_kind_of_plot(name, kinds):
    for kind in kinds:
        assert any(axes.has_data() for axes in loaded(name).plot(kind=kind).axes), kind


@pytest.mark.slow
@pytest.mark.parametrize(("name", "word"), [("campaign", "softness"), ("inversion", "overflowed")])
def test_a_loaded_result_writes_a_report_that_stands_alone(name, word, tmp_path):
    loaded(name).report(path=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert word in page
    assert "<script" not in page


@pytest.mark.parametrize(
    ("name", "variable", "draws"),
    [
        ("modular", "softness", lambda result: result.draws),
        ("design_with_gap", "depth", lambda result: result.draws),
        ("pareto", "softness", lambda result: result.calibration.draws),
        ("inversion_by_msce", "rate", lambda result: result.plausible),
    ],
)
def test_a_loaded_result_prints_and_goes_to_arviz(name, variable, draws):
    result = loaded(name)
    assert all(code in str(result) and code in result._repr_html_() for code in cases.codes(result))
    pytest.importorskip("arviz")
    exported = result.to_arviz().posterior[variable]
    assert exported.dims == ("chain", "draw")
    assert exported.to_numpy().ravel() == pytest.approx(draws(result)[variable].to_numpy())


def test_replicates_that_an_earlier_release_saved_stay_monte_carlo_error():
    predicted = dt.load(SAVED / "replicates_of_format_2.dcto").predict({"x": [0.5]}, of="measurement")
    assert predicted.iloc[0, :2].tolist() == pytest.approx([0.7568817232, 0.0473255095])
