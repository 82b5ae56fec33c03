"""A calibration with groups, as the `Hierarchy` that its sampler works on."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.inference.density import Density
from dcto_torch.inference.groups.hierarchy import Hierarchy, Level
from dcto_torch.inference.search.modes import find_modes
from dcto_torch.models.blocks.base import View
from dcto_torch.models.compiled import CompiledModel, Posterior
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.multilevel.latents import GroupLatents, LatentLayout
from dcto_torch.problem.data import list_rows
from dcto_torch.problem.noise import Noise, OutputNoise

# The pooled fit only gives a start, so it sees few enough rows to cost a small part of the whole. With an
# emulator it costs their cube.
_POOLED_ROWS, _POOLED_ROWS_IF_EMULATED, _POOLED_STARTS = 200, 48, 16


class GroupedPosterior:
    """A `posterior` in which the groups of one experiment, `own`, hold the latents.

    `density_of` gives the plain density of a model that has no groups.
    """

    def __init__(
        self, posterior: Posterior, own: CompiledModel, view: View, density_of: Callable[[Posterior], Density]
    ) -> None:
        self.posterior, self.own, self.view, self._density_of = posterior, own, view, density_of
        self.layout = LatentLayout(own)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        space, like, levels = self.posterior.parameters, self.layout.strata[0].owners, []
        for stratum, ancestors in zip(self.layout.strata, self.layout.ancestors, strict=True):
            places = [like.new_tensor(space.places(self.view.key(key))) for key in stratum.keys]
            by_unit = [each.reshape(stratum.units, len(each) // stratum.units) for each in places]
            levels.append(Level(torch.cat(by_unit, -1), ancestors))
        latent = {place for level in levels for place in level.places.flatten().tolist()}
        others = like.new_tensor([place for place in range(space.dimensions) if place not in latent])
        return Hierarchy(others, tuple(levels), self._given, self._start)

    def _given(self, hyper: Tensor) -> GroupLatents:
        values, log_prior = self.posterior.parameters.unpack(self.hierarchy.with_zero_latents(hyper))
        for block in self.posterior.blocks:
            if getattr(block, "observations", None) is not self.layout.grouping.observations:
                log_prior = log_prior + block.log_likelihoods(values).sum(-1)
        return self.layout.given(self.view(values), log_prior)

    def _start(self, generator: torch.Generator) -> tuple[Tensor, bool]:
        """Returns the best constants for the pooled groups, with all else at its prior's middle."""
        space, spec, places = self.posterior.parameters, self.own.spec, self.hierarchy.hyperparameters
        whole = torch.zeros(space.dimensions, dtype=torch.float64, device=places.device)
        if not self.own.parameters.places("calibration"):
            return whole[places], True
        some = spec.of_rows(
            spec.thinned_rows(_POOLED_ROWS if spec.runs is None else _POOLED_ROWS_IF_EMULATED)
        )
        simple = replace(
            some,
            levels=(),
            biases=(),
            variables={name: replace(variable, per_group=None) for name, variable in spec.variables.items()},
            noise=tuple(each if each.counts else OutputNoise(stated=Noise()) for each in some.noise),
        )
        model = compile_problem(simple, self.own.simulator_model, places.device)
        search = find_modes(self._density_of(model), _POOLED_STARTS, generator)
        best = search.modes.centres[search.modes.shares.argmax()].tolist()
        found = {p.name: value for p, value in zip(model.parameters.sampled, best, strict=True) if p.name}
        whole = whole.new_tensor([found.get(str(p.name), 0.0) for p in space.sampled])
        self._require_finite(whole[places])
        return whole[places], len(search.sizeable) == 1

    def _require_finite(self, hyper: Tensor) -> None:
        """Refuses a simulator that fails at any row, of which the pooled fit saw only some."""
        simulated, measurements = self._given(hyper[None]).shared.typical[0], self.own.spec.measurements
        assert measurements is not None
        if (failed := (~simulated.isfinite() & self.layout.grouping.observations.observed).any(0)).any():
            raise InputError(
                "The simulator gives NaN or infinity at "
                f"{list_rows(measurements.index[failed.cpu().numpy()])} of the measurements, with constants "
                "that suit the others. Mend it there, or drop those rows."
            )
