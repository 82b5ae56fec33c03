"""Hyperparameters need less than the answer, as long as the predictions have converged."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import dcto_torch as dt
from dcto_torch.diagnostics.convergence import convergence_findings
from dcto_torch.inference.chains import Chains, Minor
from dcto_torch.inference.draws import Draws
from dcto_torch.models.minor import minor_parameters
from dcto_torch.studies.calibration.result import record_of
from tests.cases import compiled_of, coordinates, small
from tests.models.test_one_posterior import model_of


def judged(slow, predicted):
    """Two parameters, of which the second is minor. One has an ESS of about 250, and the other of 4,000."""
    shocks = np.random.default_rng(0).normal(size=(4, 1000, 2))
    shocks[..., slow] = lfilter([1], [1, -0.88], shocks[..., slow])
    minor = Minor(np.array([False, True]), lambda u: u.movedim(-1, 0)[[predicted]])
    chains = Chains(torch.tensor(shocks), None, "hmc").judged(lambda u: u.movedim(-1, 0), 400, minor)
    draws = Draws(("k", "noise"), np.moveaxis(shocks, -1, 0), chains.convergence)
    return " ".join(each.message for each in convergence_findings(draws, 400, None, ""))


def test_a_slow_hyperparameter_is_enough_unless_the_predictions_follow_it():
    assert judged(slow=1, predicted=0) == ""
    assert "with the predictions short of the mark" in judged(slow=1, predicted=1)
    assert "with k short of the mark" in judged(slow=0, predicted=1)


@pytest.mark.parametrize("kind", ["an emulator", "a varying constant", "groups", "several experiments"])
def test_only_the_bias_and_the_noise_are_minor(kind):
    model = model_of(kind)
    minor, positions = minor_parameters(model), coordinates(model, 6).unflatten(0, (2, 3))
    labels = np.array(list(model.report(model.values_at(positions))))
    is_hyper = [any(word in each for word in ("discrepancy", "noise", "group_")) for each in labels]
    assert labels[minor.marks].tolist() == labels[is_hyper].tolist()
    assert minor.predict(positions).shape == (
        3 * sum(len(m.spec.outputs) for m, _ in model.experiments),
        2,
        3,
    )


def test_with_nothing_minor_there_is_nothing_to_watch():
    assert minor_parameters(compiled_of(small(discrepancy=False, noise_sd=0.1))) is None


def test_what_was_asked_of_each_parameter_is_saved(tmp_path):
    fit = dt.calibrate(small(), ess=100, seed=0)
    fit.save(tmp_path / "fit.dcto")
    fits = (record_of(each).fit for each in (fit, dt.load(tmp_path / "fit.dcto")))
    before, after = (each.convergence for each in fits)
    assert after.is_minor.tolist() == before.is_minor.tolist() and after.is_minor.any()
    assert after.shortfall(100) == before.shortfall(100) <= 1
