"""Exact repeats among the measurements."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcto_torch as dt
from dcto_torch.problem.repeats import resolution
from tests.cases import codes

X = np.linspace(0.2, 2, 12)
ROWS = pd.DataFrame({"x": X, "y": 2 * X + np.random.default_rng(0).normal(0, 0.05, 12)})


def line(rows, **changes):
    arguments = {"outputs": "y", "simulator": lambda x, k: k * x, "measurements": rows}
    return dt.Problem(controls=["x"], calibration={"k": (0, 5)}, **arguments | changes)


def readings(sd, step, each, seed=0):
    x = np.repeat(X, each)
    return pd.DataFrame(
        {"x": x, "y": (np.random.default_rng(seed).normal(2.07 * x, sd) / step).round() * step}
    )


@pytest.mark.parametrize("changes", [{}, {"transform": "log"}, {"series": "x"}])
@pytest.mark.parametrize("copies", [[*range(12)], [*range(12)] * 2, [0, 1, 2, 3]])
def test_copies_count_once_and_are_named(changes, copies):
    problem = line(pd.concat([ROWS, ROWS.iloc[copies]], ignore_index=True), **changes)
    pd.testing.assert_frame_equal(problem.measurements, line(ROWS, **changes).measurements)
    (finding,) = problem._spec.findings
    assert finding.code == "repeated-measurements" and f"rows 12 to {11 + len(copies)}:" in finding.message


def test_under_a_stated_noise_only_a_table_pasted_whole_counts_once_and_other_repeats_are_named():
    whole, some = (line(pd.concat([ROWS, ROWS[:rows]], ignore_index=True), noise_sd=0.05) for rows in (12, 3))
    assert [len(whole.measurements), len(some.measurements)] == [12, 15]
    assert (
        "rows 12, 13, 14" in some._spec.findings[0].message
        and "still counts" in some._spec.findings[0].message
    )


def test_a_table_of_rounded_replicates_that_is_pasted_twice_keeps_its_true_ties():
    rows = readings(0.1, 0.1, 6)
    assert (
        len(line(pd.concat([rows, rows], ignore_index=True)).measurements)
        == len(rows)
        > len(rows.drop_duplicates())
    )


@given(st.integers(0, 999), st.floats(0.6, 30), st.sampled_from([0.001, 0.02, 1 / 1024]), st.integers(3, 12))
def test_ties_that_rounding_explains_all_stay(seed, steps, step, each):
    rows = readings(steps * step, step, each, seed)
    assert len(line(rows).measurements) == len(rows)


def test_a_coarse_gauge_keeps_the_error_of_its_rounding(tmp_path):
    fit = dt.calibrate(line(readings(0.001, 0.25, 5)), seed=0)
    assert 0.25 / 12**0.5 <= fit.summary().loc["noise_sd[y]", "q50"] < 0.125
    assert "repeated-measurements" in codes(fit)
    fit.save(tmp_path / "fit.dcto")
    assert dt.load(tmp_path / "fit.dcto", lambda x, k: k * x).problem._spec.noise[0].step == pytest.approx(
        0.25
    )


@pytest.mark.slow
def test_a_table_pasted_twice_gives_the_noise_of_one():
    fit = dt.calibrate(line(pd.concat([ROWS, ROWS], ignore_index=True)), seed=0)
    assert 0.025 < fit.summary().loc["noise_sd[y]", "q50"] < 0.1


def test_only_the_output_that_repeats_is_emptied():
    rows = readings(0.05, 1e-9, 2).assign(z=lambda rows: np.exp(rows["x"]))
    problem = line(rows, outputs=["y", "z"], simulator=lambda x, k: {"y": k * x, "z": np.exp(x)})
    assert problem.measurements[["y", "z"]].count().tolist() == [24, 12]


def test_censored_cells_and_other_groups_are_no_repeats():
    below = pd.concat(
        [ROWS.astype(object), pd.DataFrame({"x": [0.1] * 3, "y": ["<0.3"] * 3})], ignore_index=True
    )
    assert len(line(below).measurements) == 15
    assert (
        len(
            line(
                pd.concat([ROWS.assign(lot="a"), ROWS.assign(lot="b")], ignore_index=True), group="lot"
            ).measurements
        )
        == 24
    )


@given(st.integers(0, 999), st.sampled_from([1, 0.1, 0.25, 5, 1 / 4096]), st.floats(-300, 300))
def test_the_step_of_a_gauge_is_found_whatever_its_offset(seed, step, offset):
    counts = np.r_[np.random.default_rng(seed).integers(0, 400, 12), 500, 503, 507]
    assert resolution(offset + step * counts) == pytest.approx(step, rel=1e-6)
