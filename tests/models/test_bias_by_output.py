"""`discrepancy=` by output. Outputs are independent given the constants, so each can be checked alone."""

import pytest
import torch
from gpytorch.kernels import MaternKernel
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.gp.points import Points
from dcto_torch.models.conditional import Conditional
from tests.cases import compiled_of, coordinates, small, two_outputs

SITES = Points.of(torch.tensor([[0.2, 0.9], [0.7, 0.1], [0.4, 0.4]], dtype=torch.float64))
FORMS = {
    "none": False,
    "default": True,
    "robust": "robust",
    "a trend": dt.Discrepancy(mean="linear", kernel="matern32"),
    "a number": dt.Discrepancy(mean=0.3, sd=0.1),
    "a module": dt.Discrepancy(kernel=MaternKernel(nu=1.5)),
    "orthogonal": dt.Discrepancy(orthogonal=True),
}
PAIRS = [
    ("default", "none"),
    ("none", "a trend"),
    ("a trend", "robust"),
    ("a number", "a module"),
    ("robust", "none"),
    ("orthogonal", "default"),
]


def problem(discrepancy):
    return small().replace(runs=None, simulator=two_outputs, discrepancy=discrepancy)


def middle_of(compiled):
    """The same constants and noise in any model, with each bias at the middle of its priors."""
    position = torch.zeros(1, compiled.parameters.dimensions, dtype=torch.float64)
    position[0, compiled.parameters.places("calibration")] = position.new_tensor([0.3, -0.4])
    return compiled.parameters.unpack(position)[0]


@pytest.mark.parametrize("forms", PAIRS, ids=" and ".join)
def test_each_output_has_the_model_that_its_form_gives_to_all(forms):
    mixed = compiled_of(problem(dict(zip("yz", (FORMS[each] for each in forms), strict=True))))
    ours = Conditional(mixed, mixed.drawn(middle_of(mixed)))
    for k, form in enumerate(forms):
        alike = compiled_of(problem(FORMS[form]))
        theirs = Conditional(alike, alike.drawn(middle_of(alike)))
        assert_close(
            *(each.blocks[0].log_likelihoods(middle_of(each))[:, k] for each in (mixed, alike)),
            rtol=1e-5,
            atol=1e-5,
        )
        for of in ("reality", "discrepancy"):
            assert_close(
                *(torch.stack(each.marginal(SITES, of))[:, :, k] for each in (ours, theirs)),
                rtol=1e-5,
                atol=1e-7,
            )
        own = [label for label in alike.report(theirs.values) if f"[{'yz'[k]}" in label]
        assert [label for label in mixed.report(ours.values) if f"[{'yz'[k]}" in label] == own


def test_a_drawn_function_has_no_bias_in_an_exact_output():
    compiled = compiled_of(problem({"y": False, "z": FORMS["a trend"]}))
    conditional = Conditional(compiled, compiled.values_at(coordinates(compiled, 4)))
    drawn, simulated = (
        conditional.draw(torch.Generator().manual_seed(0))(SITES),
        conditional.marginal(SITES, "simulator")[0],
    )
    assert_close(drawn[:, 0], simulated[:, 0])
    assert (drawn[:, 1] != simulated[:, 1]).all()


def test_an_output_that_is_left_out_has_the_default():
    stated, default = compiled_of(problem({"y": True})), compiled_of(problem(None))
    assert_close(stated.log_density(position := coordinates(default, 2)), default.log_density(position))


def test_a_fit_has_one_gpytorch_model_of_them_all_and_is_saved(tmp_path):
    given = {
        "y": dt.Discrepancy(mean=lambda x, d: 0.1 * x, sd=0.05, lengthscale=0.5),
        "z": dt.Discrepancy(kernel="matern52", sd=0.2, lengthscale=1.0),
    }
    fit = dt.calibrate(problem(given).replace(noise_sd=0.05), ess=50, seed=0)
    prior, parts = fit.discrepancy(SITES.dense()), fit._fit.predictive.parts[1:]
    located = [(part.source, part.source.locate(SITES)) for part in parts]
    assert_close(prior.mean, sum(at.mean for _, at in located).expand_as(prior.mean))
    assert_close(prior.covariance_matrix, sum(source.covariance(at, at) for source, at in located))
    fit.save(tmp_path / "fit.dcto")
    with pytest.raises(dt.InputError, match=r'discrepancy=\{"y": Discrepancy\(mean=...\)\}'):
        dt.load(tmp_path / "fit.dcto", two_outputs)
    again, point = dt.load(tmp_path / "fit.dcto", two_outputs, discrepancy=given), {"x": [0.5], "d": [0.5]}
    assert again.predict(point).equals(fit.predict(point))


@pytest.mark.parametrize(
    ("given", "message"),
    [({"w": True}, '"w"'), ({"y": "rough"}, 'of "y" is'), ({"z": MaternKernel()}, 'of "z" is a kernel')],
)
def test_a_bad_entry_is_named(given, message):
    with pytest.raises(dt.InputError, match=message):
        problem(given)
