"""A fitted model: its structure, and draws of its parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.inference.convergence import Convergence
from dcto_torch.inference.draws import Draws
from dcto_torch.inference.mixture import Proposal
from dcto_torch.inference.parameters import Values, count_of, select
from dcto_torch.inference.settings import Settings
from dcto_torch.models.compiled import CompiledModel, Posterior
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.density import calibration_density
from dcto_torch.models.minor import minor_parameters
from dcto_torch.models.specimens import Specimens
from dcto_torch.models.terms.robust import MODEL, MODELS, Rescaling
from dcto_torch.problem.periodic import Periodic
from dcto_torch.problem.specification import Specification
from dcto_torch.words import in_words

PREDICTION_DRAWS = 200
"""The Monte Carlo error of a predicted mean is then 7% of the spread that the parameters cause.

A design rests on the same draws, so that what it expects agrees with `predict`.
"""


@dataclass(frozen=True)
class Saved:
    """What an archive says of a fit. It stands, whatever the sampler's coordinates mean today."""

    draws: Draws
    estimate: Values | None


@dataclass(frozen=True)
class PosteriorSample:
    """Draws of a posterior. `values` holds all the draws, one of the `chains` after another.

    `coordinates` are the same draws as the sampler saw them. A MAP fit has an `estimate`, also in
    coordinates, and its draws are refits. `caveat` and `proposal` are the sampler's. `spending` belongs to
    whatever chose the simulator's runs, and no model reads it.
    """

    compiled: Posterior
    settings: Settings
    values: Values
    coordinates: Tensor
    chains: int
    convergence: Convergence | None = None
    estimate: Tensor | None = None
    sampler: str | None = None
    caveat: str | None = None
    proposal: Proposal | None = None
    saved: Saved | None = None
    spending: Any = None

    @classmethod
    def at_coordinates(
        cls,
        compiled: Posterior,
        settings: Settings,
        coordinates: Tensor,
        convergence: Convergence | None = None,
        estimate: Tensor | None = None,
    ) -> Self:
        """Makes a fit of `chains x draws x parameters` coordinates."""
        flat = coordinates.flatten(0, 1)
        return cls(
            compiled,
            settings,
            compiled.values_at(flat),
            flat,
            len(coordinates),
            convergence,
            estimate,
        )

    @classmethod
    def sampled(cls, compiled: Posterior, settings: Settings, hint: Tensor | None = None) -> Self:
        """Samples the posterior. The `hint` holds coordinates from which to search for its modes.

        With nothing to sample, the fit is one empty draw.
        """
        if compiled.parameters.dimensions == 0:
            nothing = torch.zeros(1, 1, 0, dtype=torch.float64, device=settings.device)
            return cls.at_coordinates(compiled, settings, nothing)

        def report(coordinates: Tensor) -> Tensor:
            return torch.stack(list(compiled.report(compiled.values_at(coordinates)).values()))

        chains = settings.sample(
            calibration_density(compiled), report, "calibration", hint, minor_parameters(compiled)
        )
        fit = cls.at_coordinates(compiled, settings, chains.coordinates, chains.convergence)
        return replace(fit, sampler=chains.sampler, caveat=chains.caveat, proposal=chains.proposal)

    @property
    def spec(self) -> Specification:
        return self.compiled.spec

    @property
    def count(self) -> int:
        return count_of(self.values)

    @cached_property
    def draws(self) -> Draws:
        if self.saved is not None:
            return self.saved.draws
        reported = self.unwrapped(self.compiled.report(self.values))
        return Draws.of({name: v.reshape(self.chains, -1) for name, v in reported.items()}, self.convergence)

    def unwrapped(self, reported: dict[str, Tensor]) -> dict[str, Tensor]:
        """Puts each periodic constant on the turn about its centre, so that no seam cuts its draws in two."""
        if not (priors := _periodic_priors(self.compiled)):
            return reported
        centres = self.compiled.report(self.central())
        return reported | {
            name: centres[name] + prior.shortest(reported[name] - centres[name])
            for name, prior in priors.items()
        }

    def evenly(self, count: int) -> Values:
        """Returns that many evenly spaced draws, with repeats if there are too few."""
        return select(self.values, torch.arange(count, device=self.settings.device) * self.count // count)

    def central(self) -> Values:
        """Returns the MAP estimate, or else the mean of θ_c with the median of the other parameters."""
        if self.saved is not None and self.saved.estimate is not None:
            return self.saved.estimate
        if self.estimate is not None:
            return self.compiled.values_at(self.estimate.unsqueeze(0))
        values, groups = self.values, self.compiled.parameters.groups
        if choices := [each for name, each in values.items() if name.endswith(MODEL)]:
            # Hyperparameters mean something only within one bias model, so take the commonest.
            _, kinds, counts = torch.cat(choices, -1).unique(dim=0, return_inverse=True, return_counts=True)
            values = select(values, kinds == counts.argmax())
        central = {
            name: each.mean(0, keepdim=True)
            if name == "calibration" or all(p.label is None for p in groups[name])
            else each.sort(0).values[len(each) // 2, None]
            for name, each in values.items()
        }
        constants = [name for name in self.spec.calibration if name not in self.compiled.fields]
        for name, prior in _periodic_priors(self.compiled).items():
            scale, place = self.spec.scale_of(name), constants.index(name)
            central["calibration"][0, place] = scale.scale(
                prior.circular_mean(scale.unscale(values["calibration"][:, place]))
            )
        return central


Sample = TypeVar("Sample", bound=PosteriorSample)


@dataclass(frozen=True)
class Fit(PosteriorSample):
    """The draws of one experiment's model, which predict.

    If they come from a calibration of several, `shared_with` names the others. The `whole` is then their
    joint sample, unless this part was loaded alone.
    """

    compiled: CompiledModel
    shared_with: tuple[str, ...] = ()
    whole: PosteriorSample | None = None

    @property
    def joint(self) -> PosteriorSample:
        """The sample of the whole posterior that these are draws of."""
        if self.shared_with and self.whole is None:
            raise InputError(
                f"These draws rest on {in_words(self.shared_with)} too, which were not saved with them. Save "
                "the whole calibration, and ask that."
            )
        return self.whole or self

    @cached_property
    def predictive(self) -> Conditional:
        """The mixture behind `predict` and the BoTorch model."""
        return Conditional(self.compiled, self.evenly(min(self.count, PREDICTION_DRAWS)))

    @cached_property
    def specimens(self) -> Specimens | None:
        """The predictor for single groups, or None unless groups differ."""
        return (
            None if self.compiled.population is None else Specimens(self.predictive, self.compiled.population)
        )

    @cached_property
    def chances_of_ignoring(self) -> dict[str, float]:
        """The probability that ρ is about zero or below it, for each output with a robust discrepancy."""
        if (robust := self.compiled.robust) is None or not self.compiled.measured:
            return {}
        parts = enumerate(self.predictive.parts)
        place, source = next((j, part.source) for j, part in parts if isinstance(part.source, Rescaling))
        with torch.no_grad():
            chances = source.chance_of_no_use(*self.predictive.given.coefficients(place)).mean(0)
        return {name: float(chances[self.spec.outputs.index(name)]) for name in robust.form.outputs}

    @cached_property
    def model_shares(self) -> dict[str, dict[str, float]]:
        """The probability of each bias model, for each output with a robust discrepancy."""
        if (robust := self.compiled.robust) is None:
            return {}
        return {
            output: {name: float((places == place).double().mean()) for place, name in enumerate(MODELS)}
            for output, places in zip(self.spec.outputs, self.values[MODEL].T, strict=True)
            if output in robust.form.outputs
        }


def _periodic_priors(compiled: Posterior) -> dict[str, Periodic]:
    variables = compiled.spec.select(compiled.spec.calibration)
    return {v.name: v.periodic for v in variables if v.periodic is not None and v.varying is None}
