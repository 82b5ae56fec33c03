import zipfile

import pytest

import dcto_torch as dt
from dcto_torch.models.emulator import choice, form
from dcto_torch.problem import priors
from dcto_torch.problem.scaling import Scaling
from dcto_torch.storage import archive
from tests.release.archives import folder_of, record
from tests.release.observe import differences, observed

FIXTURE = folder_of(1) / "vibration.dcto"


def test_an_archive_opens_whole_whatever_becomes_of_the_priors_the_scaling_and_the_fitting(monkeypatch):
    for name in (
        "terms.bias_priors._DISCREPANCY_VARIANCE",
        "terms.bias_priors._DISCREPANCY_ROUGHNESS",
        "likelihoods.noise._NOISE_VARIANCE",
        "parameters.FRACTION",
    ):
        monkeypatch.setattr(f"dcto_torch.models.{name}", priors.log_normal(7.0, 0.1))
    monkeypatch.setattr(Scaling, "to_standard", lambda *_, **__: Scaling((5.0,), (9.0,)))
    monkeypatch.setattr(choice, "fit_emulator", None)
    assert differences(record(FIXTURE.parent)["vibration"], observed(dt.load(FIXTURE))) == []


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
