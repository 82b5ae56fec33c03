"""Parts in service: each has its own inputs, scatter, group and noise, and is judged at some settings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.design.parts import GROUP_BIAS, NOISE, Parts, Reality
from dcto_torch.design.quantities import Quantities, Tail
from dcto_torch.design.reliability.specification import Law, ReliabilitySpecification
from dcto_torch.design.space import scatter_of
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import normal
from dcto_torch.inference.parameters import count_of
from dcto_torch.models.conditional import Conditional
from dcto_torch.problem.goals import Limit
from dcto_torch.problem.specification import Specification
from dcto_torch.tables import read_table

# In numbers, for one output at one point: the waves of a drawn GP.
_WAVES = 200
# And for each input and each quantity: its scaling, its noise and its limit.
_STEPS = 25


@dataclass(frozen=True)
class Service:
    """Implements `Space`. A design is the design variables and then the controls, and parts add to `origin`.

    Where `at` is NaN a part has its own value. `settings` holds the stretch of `at` for each limit's own.
    """

    spec: Specification
    limits: Sequence[tuple[str, Limit]]
    origin: Tensor
    laws: Sequence[Law]
    at: Tensor
    settings: Mapping[str, range]
    nearest_spanning: list[int]

    @classmethod
    def of(
        cls, spec: Specification, asked: ReliabilitySpecification, along: pd.DataFrame, device: torch.device
    ) -> "Service":
        """Judges each limit at its own settings, at all the points `along` any axes that those leave out."""
        laws, tables, stretches = dict(zip(spec.sites, asked.laws(spec), strict=True)), [], {}
        sharing: list[int] = []
        for at in {repr(limit.at): limit.at for _, limit in asked.limits}.values():
            own = (
                pd.DataFrame(index=[0])
                if at is None
                else spec.reading.some(read_table(at, "at"), spec.controls)
            )
            rest = along.drop(columns=list(own), errors="ignore")
            rest = rest.drop_duplicates() if rest.size else pd.DataFrame(index=[0])
            tables.append(own.merge(rest, how="cross").reindex(columns=list(spec.controls)))
            stretches[repr(at)] = range(start := len(sharing), start + len(tables[-1]))
            # One draw of the noise serves a whole axis, or the chance would grow with the points chosen.
            sharing += [start + j - j % len(rest) for j in range(len(tables[-1]))]
        held = [
            each if isinstance(each := laws[name], float) else 0.0 for name in (*spec.design, *spec.controls)
        ]
        origin = torch.tensor(held, dtype=torch.float64, device=device)
        varying = {each.names: each for each in laws.values() if isinstance(each, Law)}
        settings = origin.new_tensor(pd.concat(tables).to_numpy(float))
        return cls(spec, asked.limits, origin, list(varying.values()), settings, stretches, sharing)

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities(self.spec, self.at, self.limits, self.settings, self.settings_at)

    @cached_property
    def tails(self) -> list[Tail]:
        """What each limit judges. No share is asked of them."""
        return [self.quantities.tail(name, limit, 0.0) for name, limit in self.limits]

    @cached_property
    def ceilings(self) -> Tensor:
        """The most that each of the `tails` may be. What is only rounding breaks no limit."""
        scales = [(self.spec.physical_scale(name), limit) for name, limit in self.limits]
        return self.at.new_tensor(
            [
                each.sign * scale.scale(each.limit) + scale.scale_difference(scale.rounding(each.limit))
                for scale, each in scales
            ]
        )

    @property
    def scattered(self) -> list[str]:
        return [*self.spec.scatter, *(name for law in self.laws for name in law.names)]

    @property
    def typical(self) -> Tensor:
        return self.origin + self.errors(self.origin.new_zeros(1, len(self.scattered)))[0]

    def errors(self, normals: Tensor) -> Tensor:
        spec = self.spec
        of_scatter, *rest = normals.split([len(spec.scatter), *(len(law.names) for law in self.laws)], -1)
        errors = torch.nn.functional.pad(scatter_of(spec, of_scatter), (0, len(spec.controls)))
        for law, own in zip(self.laws, rest, strict=True):
            places = normals.new_tensor(list(map((*spec.design, *spec.controls).index, law.names))).long()
            errors = errors.index_add(-1, places, law.of_normals(own))
        return errors

    def settings_at(self, physical: Tensor) -> Tensor:
        return physical[..., None, len(self.spec.design) :].where(self.at.isnan(), self.at)

    def sites(self, physical: Tensor) -> Points:
        """Holds once a control that all settings share, or that all parts do."""
        spec, own = self.spec, physical.unsqueeze(-2)
        design, controls = own.tensor_split([len(spec.design)], -1)
        blocks = []
        for j, name in enumerate(spec.controls):
            mine, given = controls[..., j, None], self.at[:, j, None]
            column = (
                mine
                if given.isnan().all()
                else mine.where(given.isnan(), given)
                if given.isnan().any()
                else given
            )
            blocks.append(spec.scaling_of([name]).scale(column))
        return Points.of(*blocks, spec.scaling_of(spec.design).scale(design))


@dataclass(frozen=True)
class PartsInService(Parts):
    """Parts that differ too widely for a function to be interpolated, so it is evaluated at each.

    The `path` is only the bias. `simulated` is the simulator's part of each function, over its own inputs.
    """

    space: Service
    simulated: SamplePath = field(kw_only=True)

    @classmethod
    def drawn(
        cls, service: Service, conditional: Conditional, generator: torch.Generator
    ) -> "PartsInService":
        """Draws a function for each draw of the parameters."""
        count, nugget = count_of(conditional.values), conditional.nugget
        simulator, *biases = conditional.draw_parts(generator, smooth=True)[1]
        offsets = (nugget.sqrt() * normal((count, nugget.shape[-1]), generator)).unsqueeze(-1)

        def bias(sites: Points) -> Tensor:
            return sum((path(sites) for path in biases), 0 * offsets)

        return cls(service, conditional, bias, count, simulated=lambda inputs: simulator(inputs) + offsets)

    @classmethod
    def expected(cls, service: Service, conditional: Conditional) -> "PartsInService":
        """Takes reality's mean for each draw of the parameters."""
        mean, simulator = conditional.expectation(smooth=True), conditional.parts[0]

        def bias(sites: Points) -> Tensor:
            return mean(sites) - simulator.source.mean(simulator.embed(sites))

        return cls(service, conditional, bias, count_of(conditional.values), simulated=simulator.source.mean)

    def with_exact_emulator(self) -> "PartsInService":
        """Returns the same functions, as if the emulator's mean were the simulator."""
        return replace(self, simulated=self.conditional.parts[0].source.mean)

    @property
    def sources(self) -> list[str | None]:
        """Names what each normal moves. It is None for one that moves nothing."""
        spec, quantities = self.space.spec, self.space.quantities
        judged = {k for tail in self.space.tails for k in quantities.outputs_behind(tail.quantity)}
        sizes = [spec.group_bias_sizes(level) for level in spec.levels]
        names: list[str | None] = [*spec.per_group, *self.space.scattered]
        for place, shared in enumerate(self.space.nearest_spanning):
            for k, output in enumerate(spec.outputs):
                is_noisy = place == shared and (spec.noise_moves_parts(output) or spec.is_stochastic)
                is_biased = spec.expects_bias(output) and any(each[k] != 0 for each in sizes)
                names += [f"{NOISE}[{output}]" if is_noisy and k in judged else None]
                names += (
                    [f"{GROUP_BIAS}[{output}]" if is_biased and k in judged else None]
                    * 2
                    * spec.has_group_bias
                )
        return names

    def excesses(self, normals: Tensor) -> Tensor:
        """Returns how far each limit is passed, `parts x functions x limits`, or the simulator's NaN."""
        service, shape = self.space, (len(normals), self.functions)
        worst = self.of(normals).worst(service.origin[None], service.tails)
        return torch.stack([each.expand(shape) for each in worst], -1) - service.ceilings

    def by_setting(self, normals: Tensor) -> Iterator[tuple[Tensor, Tensor, Points]]:
        """Yields, for some parts at a time, each setting's largest excess without the noise.

        That is `parts x functions x settings`. With it come what is built and the simulator's inputs.
        """
        service, places = self.space, torch.arange(len(self.space.at), device=normals.device)
        for parts, values, built, inputs in self.of(normals).true_values(service.origin[None]):
            rows = self.quantities_of(values, built, inputs)
            excesses = [
                (tail.sign * rows[..., tail.quantity, :] - ceiling).masked_fill(
                    (places < tail.settings.start) | (places >= tail.settings.stop), -torch.inf
                )
                for tail, ceiling in zip(service.tails, service.ceilings, strict=True)
            ]
            yield torch.stack(excesses).amax(0).expand(len(normals[parts]), self.functions, -1), built, inputs

    def inputs_at_worst(self, normals: Tensor) -> Tensor:
        """Returns the physical inputs of each part at its worst setting, `parts x functions x inputs`."""
        spec, found = self.space.spec, []
        for excesses, built, inputs in self.by_setting(normals):
            scaled = inputs.columns(slice(len(spec.columns(spec.sites)), inputs.dimensions))
            blocks = (
                self.space.settings_at(built),
                built[..., None, : len(spec.design)],
                spec.scaling_of(spec.calibration).unscale(scaled),
            )
            every = Points(blocks).dense().expand(*excesses.shape, -1)
            found.append(every.take_along_dim(excesses.argmax(-1)[..., None, None], -2).squeeze(-2))
        return torch.cat(found)

    def _reality(self, design: Tensor) -> Reality:
        def reality(_: slice, sites: Points, inputs: Points) -> tuple[Tensor, Tensor]:
            simulated = self.simulated(inputs)
            return simulated, simulated + self.path(sites)

        return reality

    @cached_property
    def _numbers(self) -> int:
        return self.functions * numbers_for(self.conditional, self.space) // 8


def numbers_for(conditional: Conditional, service: Service) -> int:
    """Returns roughly how many numbers one function needs for one part."""
    spec, settings = service.spec, len(service.at)
    waves = _WAVES * len(spec.outputs) * (spec.biased + (spec.simulated_at is not None))
    return conditional.compiled.footprint(settings) + settings * (
        waves + _STEPS * (len(service.quantities.names) + len(spec.inputs))
    )
