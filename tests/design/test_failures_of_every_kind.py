"""With every kind of model, the mean probability of failure is that which its predictions give."""

import pytest
import torch

import dcto_torch as dt
from dcto_torch.design.reliability.estimate import Estimate
from dcto_torch.design.reliability.failures import FailingParts
from dcto_torch.design.reliability.specification import ReliabilitySpecification
from dcto_torch.gp.randomness import normal
from dcto_torch.inference.settings import Settings
from dcto_torch.models.fit import Fit
from dcto_torch.models.prediction import predict
from tests.models.test_one_posterior import KINDS, model_of


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "several experiments"])
def test_a_part_passes_the_end_of_its_interval_as_often_as_it_should(kind):
    model, settings = model_of(kind), Settings.checked("modular", 0, 100, "cpu")
    spec, generator = model.spec, settings.generator("test")
    fit = Fit.at_coordinates(model, settings, normal((1, 200, model.parameters.dimensions), generator) / 3)
    output, inputs = spec.outputs[0], {v.name: 0.4 * v.low + 0.6 * v.high for v in spec.select(spec.sites)}
    sites = spec.measurements.iloc[:1] if spec.measurements is not None else spec.runs.iloc[:1]
    sites = sites[list(spec.sites)].assign(**inputs, **dict.fromkeys(spec.levels, "new"))
    of = "measurement" if spec.noise_moves_parts(output) else "reality"
    limit = dt.Below(predict(fit, sites, of, 0.5)[f"{output}_upper"].item())
    with torch.no_grad():
        failures = FailingParts.of(
            fit, ReliabilitySpecification.checked(spec, {output: limit}, inputs), generator, 0.1
        )
        estimate = Estimate.of(failures, generator)
    assert estimate.probability == pytest.approx(0.25, abs=0.02 + 4 * estimate.error * 0.25)
    assert estimate.error < 0.2
