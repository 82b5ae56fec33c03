import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import dcto_torch as dt


def campaign(journal, seed=None, **changes):
    arguments = {
        "design": {"d": (0, 1), "fluid": dt.Choice(["oil", "water"])},
        "calibration": {"k": (0, 1)},
        "outputs": "y",
        "simulator": lambda d, fluid, k: k * d + (fluid == "oil"),
        "noise_sd": 0.1,
        "discrepancy": False,
    }
    return dt.Campaign(dt.Problem(**arguments | changes), {"y": dt.Target(0.3)}, journal=journal, seed=seed)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "lab.jsonl"


def test_killed_during_an_experiment_it_has_the_finished_ones_and_that_one_pending(path):
    on_disk = []
    campaign(path).run(lambda d, fluid: on_disk.append(path.read_bytes()) or d / 3, 3)
    # A kill leaves the file as the experiment found it.
    path.write_bytes(on_disk[2])
    again = campaign(path)
    np.testing.assert_array_equal(again.measurements["y"], again.measurements["d"] / 3)
    assert repr(again) == "Campaign(2 measured, 1 pending, 0 failed)"
    waiting = again.pending
    assert_frame_equal(
        again.run(lambda d, fluid: 0.1, 1).measurements[["d", "fluid"]][2:].reset_index(drop=True), waiting
    )


def test_every_kind_of_row_comes_back_digit_for_digit(path):
    first = campaign(path)
    first.tell(first.ask(3)[:2].assign(y=["<0.1", None]))
    first.tell({"d": 1 / 3, "fluid": "oil", "y": 1.1 / 7})
    path.write_text(path.read_text() + '{"told": {"d": [0.')
    again = campaign(path)
    for name in ("measurements", "pending", "failures"):
        assert_frame_equal(getattr(again, name), getattr(first, name), check_exact=True)
    assert (again.seed, again._history.gains) == (first.seed, first._history.gains)


def test_rows_that_the_problem_has_too_do_not_count_twice(path):
    first = campaign(path)
    first.tell({"d": [0.2, 0.2, 0.4], "fluid": "oil", "y": [1.1, 1.1, 1.2]})
    assert campaign(path, measurements=first.measurements[1:]).measurements["d"].tolist() == [0.2, 0.4, 0.2]


def test_another_problems_journal_is_refused_and_left_alone(path):
    campaign(path).tell({"d": 0.2, "fluid": "oil", "y": 1.1})
    before = path.read_bytes()
    with pytest.raises(dt.InputError, match='"categories"'):
        campaign(path, design={"d": (0, 1), "fluid": dt.Choice(["oil", "brine"])})
    with pytest.raises(dt.InputError, match="another problem"):
        dt.simulate(lambda d: d, {"d": (0, 1)}, 3, journal=path)
    assert path.read_bytes() == before


def test_a_result_that_the_journal_cannot_take_is_kept_and_shown(path):
    first = campaign(path)
    campaign(path).tell({"d": 0.2, "fluid": "oil", "y": 1.1})
    with pytest.raises(dt.InputError, match="changed by something else") as caught:
        first.tell({"d": 0.5, "fluid": "oil", "y": 1.23456789})
    assert "1.23456789" in caught.value.__notes__[0] and len(first.measurements) == 1


def loaded(path):
    return dt.load(path, simulator=lambda d, fluid, k: k * d + (fluid == "oil"))


def test_a_loaded_campaign_has_what_its_journal_gained_and_goes_on_writing_it(tmp_path):
    first = campaign(tmp_path / "lab" / "lab.jsonl")
    first.tell({"d": 0.2, "fluid": "oil", "y": 1.1})
    first.save(tmp_path / "lab" / "lab.dcto")
    first.tell({"d": 0.3, "fluid": "oil", "y": 1.2})
    moved = (tmp_path / "lab").rename(tmp_path / "moved")
    again = loaded(moved / "lab.dcto")
    again.tell({"d": 0.4, "fluid": "oil", "y": 1.3})
    again.save(moved / "later.dcto")
    for each in (
        again,
        campaign(moved / "lab.jsonl"),
        loaded(moved / "lab.dcto"),
        loaded(moved / "later.dcto"),
    ):
        assert each.measurements["d"].tolist() == [0.2, 0.3, 0.4]


def test_a_loaded_campaign_writes_to_no_other_file(path):
    campaign(path, seed=0).save(path.with_suffix(".dcto"))
    path.unlink()
    campaign(path, seed=1).tell({"d": 0.2, "fluid": "oil", "y": 1.1})
    before = path.read_bytes()
    with pytest.warns(UserWarning, match="without its journal"):
        again = loaded(path.with_suffix(".dcto"))
    again.tell({"d": 0.4, "fluid": "oil", "y": 1.3})
    assert path.read_bytes() == before and len(again.measurements) == 1
