from functools import partial

import pytest
from botorch import acquisition

import dcto_torch as dt
from dcto_torch.acquisition import TargetLikelihood

MEASURED = {"x": [0.1, 0.9, 0.5], "t": [0.1, 0.3, 1.0], "y": [0.38, 0.34, 0.19]}


def campaign(rule, goal=dt.Minimize(), **changes):  # noqa: B008
    arguments = {
        "controls": {"x": (0, 1)},
        "design": {"t": (0, 1)},
        "calibration": {"k": (0, 1)},
        "outputs": "y",
        "simulator": lambda x, t, k: (t - k) ** 2 + 0.2 * x,
        "measurements": MEASURED,
        "noise_sd": 0.01,
    }
    return dt.Campaign(dt.Problem(**arguments | changes), {"y": goal}, rule=rule, seed=0)


@pytest.mark.parametrize(
    "rule",
    [
        acquisition.qLogNoisyExpectedImprovement,
        acquisition.LogExpectedImprovement,
        partial(acquisition.qUpperConfidenceBound, beta=1.0),
    ],
)
def test_an_acquisition_class_is_pointed_the_way_of_the_goal(rule, leaves_global_state_alone):
    lowest = leaves_global_state_alone(campaign(rule).ask)
    assert lowest["t"][0] == pytest.approx(0.7, abs=0.1)
    assert campaign(rule, dt.Maximize()).ask()["t"][0] < 0.05
    assert campaign(rule).ask().equals(lowest)


def test_a_function_of_the_model_is_maximised_at_the_next_control_setting():
    def rule(model):
        return TargetLikelihood(model, 0.3, 1e-4)

    for x, t in campaign(rule, dt.Target(0.3)).ask(2).to_numpy():
        assert (t - 0.7) ** 2 + 0.2 * x == pytest.approx(0.3, abs=0.04)


def test_a_batch_with_no_measurements_has_distinct_listed_designs():
    plain = {"controls": None, "measurements": None, "simulator": lambda t, k: (t - k) ** 2}
    few = campaign(acquisition.LogExpectedImprovement, design={"t": dt.Choice([0.1, 0.4, 0.8])}, **plain)
    assert sorted(few.ask(3)["t"]) == [0.1, 0.4, 0.8]


@pytest.mark.slow
def test_the_knowledge_gradient_runs_within_the_constraints():
    rule = partial(acquisition.qKnowledgeGradient, num_fantasies=4)
    assert 0.5 <= campaign(rule, constraints=[dt.Linear({"t": 1}, low=0.5)]).ask()["t"][0] <= 1


@pytest.mark.parametrize(
    ("rule", "goal", "words"),
    [
        (acquisition.qUpperConfidenceBound, dt.Minimize(), "beta"),
        (acquisition.PosteriorMean, dt.Target(0.3), "only for one goal"),
        (lambda model: 3, dt.Minimize(), "not a BoTorch acquisition"),
    ],
)
def test_a_rule_that_cannot_be_used_is_refused_in_words(rule, goal, words):
    with pytest.raises(dt.InputError, match=words):
        campaign(rule, goal).ask()
