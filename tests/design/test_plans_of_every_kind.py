"""With every kind of model, a plan keeps its budget, and promises no more than there is to gain."""

import pytest
import torch

from dcto_torch.active.planning.plans import Planner
from dcto_torch.gp.randomness import normal
from dcto_torch.inference.settings import Settings
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.fit import Fit, PosteriorSample
from tests.models.test_one_posterior import KINDS, model_of


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_plan(kind):
    model, settings = model_of(kind), Settings.checked("modular", 0, 100, "cpu")
    draws = normal((1, 200, model.parameters.dimensions), settings.generator("test")) / 3
    planner = Planner.of(
        (Fit if isinstance(model, CompiledModel) else PosteriorSample).at_coordinates(model, settings, draws)
    )
    with torch.no_grad():
        steps = planner.steps(planner.usual_answer(), {"run": 1, "measurement": 2}, 8, is_choosy=False)
    assert 6 < steps["cost"].sum() <= 8 and (steps["gain"] > 0).all() and steps["gain"].sum() < 1
