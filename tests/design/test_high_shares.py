"""Shares far out in the tail, against closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dcto_torch as dt
from dcto_torch.design.tails import weighted_level
from dcto_torch.digits import percent
from dcto_torch.studies.design.chart import design_chart

QUICK = {"seed": 0, "ess": 20}
SHARE = 0.9999
SIX = [f"d{j}" for j in range(6)]


def failing(design, true_share):
    """The true share that break the limit, over the share that may; and the same as reported."""
    return [(1 - each) / (1 - SHARE) for each in (true_share, design.expected.loc["y", "share"])]


@pytest.mark.slow
def test_many_sources_add_up():
    problem = dt.Problem(
        design={"size": (0, 9), **dict.fromkeys(SIX, 1.0)},
        outputs="y",
        simulator=lambda size, **rest: size + sum(rest.values()),
        scatter=dict.fromkeys(SIX, 0.1),
        noise_sd=0.2,
    )
    design = dt.dcto(problem, {"size": dt.Minimize(), "y": dt.Above(8, share=SHARE)}, **QUICK)
    true = stats.norm(design.recommended["size"] + 6, 0.1**0.5).sf(8)
    assert failing(design, true) == pytest.approx([1, 1], rel=0.1)


def test_parts_that_fail_on_every_side_of_an_optimum_all_count():
    problem = dt.Problem(
        design={"size": (0, 9), "a": 0.0, "b": 0.0},
        outputs="y",
        simulator=lambda size, a, b: size - a**2 - b**2,
        scatter={"a": 0.3, "b": 0.3},
    )
    design = dt.dcto(problem, {"size": dt.Minimize(), "y": dt.Above(1, share=SHARE)}, **QUICK)
    true = stats.chi2(2, scale=0.09).cdf(design.recommended["size"] - 1)
    assert failing(design, true) == pytest.approx([1, 1], rel=0.15)


def test_the_noise_at_each_of_many_settings_counts():
    problem = dt.Problem(
        controls={"x": (0, 1)}, design={"d": (0, 9)}, outputs="y", simulator=lambda x, d: d, noise_sd=0.5
    )
    design = dt.dcto(
        problem, {"d": dt.Minimize(), "y": dt.Above(1, share=SHARE)}, {"x": np.linspace(0, 1, 12)}, **QUICK
    )
    assert failing(design, stats.norm(design.recommended["d"], 0.5).sf(1) ** 12) == pytest.approx(
        [1, 1], rel=0.2
    )


@pytest.mark.parametrize(
    "scatter", [stats.t(3, 0, 0.1), stats.gumbel_l(0, 0.2), torch.distributions.StudentT(3.0, 0.0, 0.1)]
)
def test_a_heavy_tail_is_not_taken_for_a_gaussian_one(scatter):
    problem = dt.Problem(design={"d": (0, 9)}, outputs="y", simulator=lambda d: d, scatter={"d": scatter})
    design = dt.dcto(problem, {"d": dt.Minimize(), "y": dt.Above(1, share=SHARE)}, **QUICK)
    law = scatter if hasattr(scatter, "sf") else stats.t(3, 0, 0.1)
    assert failing(design, law.sf(1 - design.recommended["d"])) == pytest.approx([1, 1], rel=0.1)


@pytest.mark.slow
def test_a_high_share_is_kept_with_its_stated_probability():
    random = np.random.default_rng(0)
    d = random.uniform(1, 5, 60)
    problem = dt.Problem(
        design={"d": (1, 6)},
        calibration={"k": (1, 3)},
        outputs="y",
        simulator=lambda d, k: k * d,
        measurements={"d": d, "y": random.normal(2 * d, 0.3)},
        discrepancy=False,
        scatter={"d": 0.15},
    )
    fit = dt.calibrate(problem, ess=2000, seed=0)
    chosen = dt.dcto(fit, {"d": dt.Minimize(), "y": dt.Above(5, share=SHARE)}, **QUICK).recommended["d"]
    k, sd = fit.draws["k"], fit.draws["noise_sd[y]"]
    assert (stats.norm(k * chosen, np.hypot(0.15 * k, sd)).sf(5) >= SHARE).mean() == pytest.approx(
        0.9, abs=0.04
    )


@given(st.floats(-5, 5))
def test_a_weighted_sample_gives_the_quantile(z):
    values = stats.norm(z).ppf((np.arange(1000) + 0.5) / 1000)
    weights = stats.norm.pdf(values) / stats.norm(z).pdf(values) / 1000
    level = weighted_level(torch.tensor(values)[:, None], torch.tensor(weights), float(stats.norm.cdf(z)))
    assert level.item() == pytest.approx(z, abs=0.01)


@pytest.mark.parametrize(
    ("share", "text"),
    [
        (0.9, "90%"),
        (0.995, "99.5%"),
        (0.9999, "99.99%"),
        (0.9999987, "99.99987%"),
        (3e-5, "0.003%"),
        (1, "100%"),
    ],
)
def test_a_share_shows_the_digits_that_tell_it_from_all(share, text):
    assert percent(share) == text


@given(st.floats(1e-15, 0.5))
def test_no_share_short_of_all_is_printed_as_all(rest):
    assert not percent(1 - rest).startswith("100") and percent(rest) != "0%"


@pytest.mark.slow
def test_a_result_prints_and_reports_its_high_share(tmp_path):
    problem = dt.Problem(design={"d": (1, 3)}, outputs="y", simulator=lambda d: d, scatter={"d": 0.05})
    design = dt.dcto(problem, {"d": dt.Minimize(), "y": dt.Above(2, share=0.999999)}, **QUICK)
    design.report(tmp_path / "bolt.html")
    assert "Of single parts, 99.9999% are" in " ".join(str(design).split())
    assert ">99.9999%<" in (tmp_path / "bolt.html").read_text()


@pytest.mark.slow
def test_the_plot_draws_the_level_of_a_high_share():
    problem = dt.Problem(
        design={"size": (0, 9), "a": 0.0},
        outputs="y",
        simulator=lambda size, a: size - a**2,
        scatter={"a": 0.3},
    )
    design = dt.dcto(problem, {"size": dt.Minimize(), "y": dt.Above(1, share=SHARE)}, **QUICK)
    curve = design_chart(design._record).panels[0].curve
    exact = curve.index - stats.chi2(1, scale=0.09).ppf(SHARE)
    assert curve["mean"].tolist() == pytest.approx(exact.tolist(), abs=0.1)
