import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_lsq_spline

from dcto_torch import examples
from dcto_torch.active.matching.knots import choose_knots, elbow


@pytest.mark.parametrize(
    ("example", "first", "count"),
    [
        (examples.easom, [145, 37, 132, 47, 120, 55, 113, 63, 104, 174], 3),
        (examples.harari_steinberg, [118, 26, 95], 3),
        # The paper has 30, 7, 61, 14 for this one, which its formula does not give.
        (examples.bliznyuk, [32, 8, 70, 14], 4),
    ],
)
def test_the_knots_and_the_elbow_are_those_of_the_paper(example, first, count):
    target = example().target
    knots = choose_knots(target.index.to_numpy(), target.to_numpy())
    assert [position + 1 for position in knots.positions[: len(first)]] == first
    assert knots.count == count


@given(st.integers(0, 999))
def test_each_knot_is_the_best_for_scipys_spline_on_uneven_times(seed):
    generator = np.random.default_rng(seed)
    times, values = 1e9 + np.cumsum(generator.uniform(1, 5, 16)), generator.normal(size=16)

    def error(positions):
        knots = np.r_[[times[0]] * 4, np.sort(times[positions]), [times[-1]] * 4]
        return np.mean((make_lsq_spline(times, values, knots)(times) - values) ** 2)

    knots = choose_knots(times, values, most=3)
    for k in range(3):
        best = min(
            error([*knots.positions[:k], new]) for new in range(1, 15) if new not in knots.positions[:k]
        )
        assert knots.errors[k] == pytest.approx(best) == error(knots.positions[: k + 1])


def test_errors_that_never_level_off_use_every_knot():
    assert elbow([10, 9, 7, 4, 0]) == 5


@pytest.mark.parametrize("length", [1, 5, 8, 30])
def test_a_short_or_flat_series_still_has_distinct_knots(length):
    chosen = choose_knots(np.arange(length, dtype=float), np.ones(length)).chosen
    assert len(set(chosen)) == len(chosen) > 0
