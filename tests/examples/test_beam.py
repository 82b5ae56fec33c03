import pytest

from dcto_torch.examples import Beam


def test_reality_sags_more_and_weighs_more_than_the_simulator():
    beam, site = Beam(softness=1.6), {"load": 0.5, "depth": 2.0, "width": 1.25}
    assert beam.simulator(**site, softness=1.6) == pytest.approx({"sag": 0.16, "mass": 2.66})
    assert beam.reality(**site) == pytest.approx({"sag": 0.18, "mass": 2.8475})


@pytest.mark.parametrize(("output", "sd"), [("sag", 0.02), ("mass", 0.05)])
def test_measurements_scatter_about_reality(output, sd):
    beam = Beam(softness=0.9)
    table = beam.problem(400).measurements
    errors = table[output] - beam.reality(table["load"], table["depth"], table["width"])[output]
    assert abs(errors.mean()) < 4 * sd / 400**0.5
    assert errors.std() == pytest.approx(sd, rel=0.15)


def test_the_seed_fixes_the_measurements():
    first, again, other = (Beam().problem(seed=seed).measurements for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_there_may_be_no_measurements():
    assert Beam().problem(0).measurements is None
