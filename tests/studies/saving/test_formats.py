import json
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import dcto_torch as dt
from dcto_torch.models import parameters
from dcto_torch.models.emulator import choice, form
from dcto_torch.problem import priors
from dcto_torch.problem.scaling import Scaling
from dcto_torch.storage import archive
from tests.release.observe import differences
from tests.studies.saving import features
from tests.studies.saving.make_fixture import seen

FIXTURE = Path(__file__).with_name("format_1.dcto")


def assert_opens_whole(path=FIXTURE):
    best, expected = dt.load(path), json.loads(path.with_suffix(".json").read_text())
    assert best.recommended == expected["recommended"]
    assert best.summary()["mean"].to_dict() == pytest.approx(expected["means"])
    assert [finding.code for finding in best.verdict()] == expected["findings"]
    assert (len(best.calibration.problem.runs), len(best.calibration.problem.measurements)) == (50, 12)
    for of, columns in expected["predictions"].items():
        predicted = best.calibration.predict(expected["points"], of)
        pd.testing.assert_frame_equal(predicted, pd.DataFrame(columns), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("number", range(1, archive.FORMAT + 1))
def test_an_archive_of_each_format_opens_whole(number):
    assert_opens_whole(FIXTURE.with_name(f"format_{number}.dcto"))


@pytest.mark.parametrize("number", range(2, archive.FORMAT + 1))
@pytest.mark.parametrize("name", features.FEATURES)
def test_an_archive_of_each_feature_gives_what_it_gave(name, number):
    record = json.loads((features.folder_of(number) / "records.json").read_text())[name]
    assert differences(record, seen(features.opened(name, number))) == []


def test_it_does_so_whatever_becomes_of_the_priors_the_scaling_and_the_fitting(monkeypatch):
    for name in ("_DISCREPANCY_VARIANCE", "_DISCREPANCY_ROUGHNESS", "_NOISE_VARIANCE", "FRACTION"):
        monkeypatch.setattr(parameters, name, priors.log_normal(7.0, 0.1))
    monkeypatch.setattr(Scaling, "to_standard", lambda *_, **__: Scaling((5.0,), (9.0,)))
    monkeypatch.setattr(choice, "fit_emulator", None)
    assert_opens_whole()


def test_a_model_that_no_longer_predicts_the_same_is_a_finding(monkeypatch):
    monkeypatch.setattr(form, "family_named", lambda _, power, f=form.family_named: f("matern32", power))
    assert dt.load(FIXTURE).verdict()[0].code == "model-changed"


def test_saving_again_keeps_the_versions_that_made_the_result(tmp_path):
    kind, content = archive.read(FIXTURE)
    archive.write(tmp_path / "old", kind, content | {"versions": {"torch": "0.4"}})
    dt.load(tmp_path / "old").save(tmp_path / "again")
    assert archive.read(tmp_path / "again")[1]["versions"] == {"torch": "0.4"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"kind": "design"', '"kind": "os"', "only a newer release knows"),
        ('"class": "Target"', '"class": "eval"', "damaged"),
        ('"recommended"', '"other"', "damaged"),
    ],
)
def test_an_archive_can_name_only_what_is_listed(tmp_path, old, new, message):
    with zipfile.ZipFile(FIXTURE) as source, zipfile.ZipFile(tmp_path / "a", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old.encode(), new.encode()))
    with pytest.raises(dt.InputError, match=message):
        dt.load(tmp_path / "a")
