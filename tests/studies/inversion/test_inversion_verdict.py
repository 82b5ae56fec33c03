import numpy as np
import pytest

import dcto_torch as dt


def codes(result):
    return [finding.code for finding in result.verdict()]


@pytest.fixture
def noisy(decay):
    return decay.target + np.random.default_rng(0).normal(0, 0.05, 40)


@pytest.mark.parametrize("noise_sd", [None, 0.05])
def test_noise_alone_is_no_finding_and_the_truth_stays_plausible(decay, noisy, noise_sd):
    result = dt.invert(decay, decay.variables, noisy, 30, noise_sd=noise_sd)
    assert result.verdict() == []
    assert result.noise_sd == pytest.approx(0.05, rel=0.4)
    for name, row in result.summary().iterrows():
        assert row.plausible_low < decay.truth[name] < row.plausible_high
    assert result.plausible_share < 0.05


def test_a_misfit_beyond_the_stated_noise_leaves_nothing_plausible(decay, noisy):
    result = dt.invert(decay, decay.variables, noisy, 30, noise_sd=0.005)
    assert codes(result) == ["target-unreachable", "infeasible"]
    assert result.plausible.empty


def test_an_answer_beyond_a_bound_is_on_it_and_out_of_reach(decay):
    result = dt.invert(decay, decay.variables, decay.series(3.5, 0.6), 30)
    assert codes(result) == ["target-unreachable", "on-bound"]
    assert '"a" is on its upper bound, 3' in str(result)
    assert result.best["a"] == 3


def test_a_target_in_the_wrong_units_has_an_empty_plausible_set(decay):
    result = dt.invert(decay, decay.variables, 1000 * decay.target, 20)
    assert {"target-unreachable", "infeasible"} <= set(codes(result))


def test_a_budget_that_ends_too_soon_is_not_blamed_on_the_target(decay):
    assert codes(dt.invert(decay, decay.variables, decay.target, 6, 6)) == ["not-converged"]


def test_inputs_that_act_only_as_a_product_trade_off(decay):
    result = dt.invert(lambda a, k, z: decay(a * z, k), decay.variables | {"z": (0.5, 2)}, decay.target, 35)
    assert '[confounded] "a" and "z" trade off' in str(result)


@pytest.mark.parametrize("method", ["auto", "msce"])
def test_an_input_with_no_effect_is_named(decay, method):
    result = dt.invert(
        lambda a, k, z: decay(a, k), decay.variables | {"z": (0, 1)}, decay.target, 30, method=method
    )
    assert codes(result) == ["not-identified"]
    assert 'with "z",' in result.verdict()[0].message


@pytest.mark.parametrize("seed", range(8))
def test_the_noise_of_a_short_series_is_not_taken_for_misfit(seed):
    def decay(start, rate):
        return start * np.exp(-rate * np.arange(11))

    target = decay(4, 0.3) + np.random.default_rng(seed).normal(0, 0.1, 11)
    assert dt.invert(decay, {"start": (1, 9), "rate": (0.1, 1)}, target, 25).verdict() == []
