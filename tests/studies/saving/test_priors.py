import pyro.distributions as pyro
import pytest
import torch
from torch import distributions as dist

from dcto_torch.storage import archive
from dcto_torch.studies.saving import priors

ARGUMENTS = {"low": 0.1, "probs": 0.3, "concentration": 0.4, "loc": -0.2}
COMPOUND = {
    "Independent",
    "MixtureSameFamily",
    "TransformedDistribution",
    "FoldedDistribution",
    "Categorical",
    "Dirichlet",
    "MultivariateNormal",
    "MultivariateStudentT",
}
SIMPLE = [
    getattr(home, name)(**{key: ARGUMENTS.get(key, 1.3 + n) for n, key in enumerate(keys)})
    for library, home in (("torch", dist), ("pyro", pyro))
    for name, keys in priors._ALLOWED[library].items()
    if name not in COMPOUND and hasattr(home, name)
]
NESTED = [
    dist.TransformedDistribution(dist.Beta(2.0, 3.0), [dist.AffineTransform(0.1, 2), dist.ExpTransform()]),
    dist.TransformedDistribution(dist.Normal(0, 1), dist.ComposeTransform([dist.SigmoidTransform()])),
    dist.MixtureSameFamily(
        dist.Categorical(torch.tensor([0.25, 0.75])), dist.Normal(torch.tensor([0.0, 2.0]), 0.5)
    ),
    pyro.FoldedDistribution(pyro.StudentT(3.0, 0.5, 2.0)),
    pyro.Normal(torch.tensor([6.2e10], dtype=torch.float64), 1e9).to_event(1),
    dist.Dirichlet(torch.tensor([1.0, 2.0, 3.0])),
    dist.MultivariateNormal(torch.ones(2), torch.tensor([[1.0, 0.4], [0.4, 2.0]])),
    pyro.MultivariateStudentT(4.0, torch.ones(2), torch.tensor([[1.0, 0.0], [0.4, 2.0]])),
]


@pytest.mark.parametrize("prior", SIMPLE + NESTED, ids=lambda prior: type(prior).__name__)
def test_every_listed_prior_comes_back_with_the_same_density(prior, tmp_path):
    archive.write(tmp_path / "a", "prior", priors.pack_prior(prior))
    back = priors.unpack_prior(archive.read(tmp_path / "a")[1])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        points = prior.sample((20,))
    assert type(back) is type(prior)
    torch.testing.assert_close(back.log_prob(points), prior.log_prob(points))


def test_a_subclass_is_not_mistaken_for_its_parent():
    own = type("Normal", (dist.Normal,), {})(0.0, 1.0)
    assert priors.pack_prior(own) is None
    assert priors.pack_prior(dist.TransformedDistribution(own, dist.ExpTransform())) is None


@pytest.mark.parametrize(("library", "name"), [("os", "getcwd"), ("torch", "register_kl"), ("pyro", "torch")])
def test_nothing_outside_the_list_is_built(library, name):
    with pytest.raises(ValueError, match="not a distribution that an archive may name"):
        priors.unpack_prior({"library": library, "class": name, "arguments": []})
