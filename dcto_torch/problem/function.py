"""A user's cheap function, written for torch, NumPy or plain floats, as a differentiable map of tensors."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.errors import InputError, suggestion
from dcto_torch.problem.scaling import Scaling

# In the unit cube. Wide enough that the rounding of a float32 simulator does not swamp the difference.
_STEP = 1e-5
CURVE = "curve"
"""The style of a `Curve` that has been made pointwise."""

_STYLES = ("torch", "numpy", "torch without gradients", "floats")


class _MixesPoints(InputError):
    """A function gives a value for each point, but that value depends on the other points of the call."""


@dataclass(frozen=True)
class ArrayFunction:
    """Maps blocks of unit-scaled columns, `... x d_block` each, to physical outputs, `... x outputs`.

    The function gets each of the `categories` by name.
    """

    function: Callable[..., Any]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    scaling: Scaling
    style: str
    categories: Mapping[str, Sequence[str]] = field(default_factory=dict)
    _refused: set[torch.device] = field(default_factory=set, init=False, repr=False, compare=False)

    @classmethod
    def probe(
        cls,
        function: Callable[..., Any],
        inputs: Sequence[str],
        outputs: Sequence[str],
        scaling: Scaling,
        sample: Tensor,
        what: str,
        categories: Mapping[str, Sequence[str]],
        over_time: bool = False,
    ) -> "ArrayFunction":
        """Finds the quickest style of call that `function` accepts, by trying each on the `sample`."""
        if not callable(function):
            raise InputError(f"{what} is {type(function).__name__}, not a function. Pass a table as runs=.")
        faults: dict[str, Exception] = {}
        for style in _STYLES:
            candidate = cls(function, tuple(inputs), tuple(outputs), scaling, style, categories)
            try:
                with warnings.catch_warnings(action="ignore"), torch.enable_grad():
                    candidate._check(sample[:13].clone().requires_grad_(style == "torch"))
            except Exception as fault:
                # Called a point at a time, a running sum would give numbers too, but not the user's series.
                if over_time and isinstance(fault, _MixesPoints):
                    raise InputError(f"{what} {fault}") from None
                faults[style] = fault
            else:
                return candidate
        cause = next((f for f in faults.values() if isinstance(f, InputError)), faults["numpy"])
        if isinstance(cause, InputError):
            raise InputError(f"{what} {cause}") from None
        raise InputError(
            f"{what} failed when called with one keyword array for each of {', '.join(inputs)}: "
            f"{type(cause).__name__}: {cause}"
        ) from cause

    def __call__(self, *blocks: Tensor) -> Tensor:
        device = blocks[0].device
        if device.type == "cpu":
            return self._differentiable(*blocks)
        if self.style.startswith("torch") and device not in self._refused:
            try:
                return self._differentiable(*blocks)
            except (RuntimeError, TypeError):
                # It was probed on the host, and may hold tensors there. If the fault is another, it recurs.
                self._refused.add(device)
        return self._differentiable(*(block.cpu() for block in blocks)).to(device)

    def _differentiable(self, *blocks: Tensor) -> Tensor:
        if self.style == "torch":
            return self._evaluate(*blocks)
        return _FiniteDifferences.apply(self._evaluate, *blocks)

    def _check(self, sample: Tensor) -> None:
        values = self._evaluate(sample)
        if self.style == "torch":
            torch.autograd.grad(values.sum(), sample)
        if not _alike(self._evaluate(sample), values):
            raise InputError(
                "gave different outputs for the same inputs. If it is random, make a table of runs with "
                "simulate() and pass that as runs=, or give it as Expensive(...). Either passes it a seed."
            )
        # In two parts, since only one can hold the largest point; backwards, to show up a running sum.
        parts = [self._evaluate(part.flip(0)).flip(0) for part in (sample[:5], sample[5:])]
        if not _alike(torch.cat(parts), values):
            is_one_value = bool((values == values[0]).all())
            raise (InputError if is_one_value else _MixesPoints)(
                "gave a point a value that depends on the other points in the call, which come in no order. "
                "If it returns a whole series, give simulator=Curve(function) and name the time in series=. "
                "Or make a table of runs with simulate() and pass that as runs=."
            )

    def _evaluate(self, *blocks: Tensor) -> Tensor:
        shape = np.broadcast_shapes(*(block.shape[:-1] for block in blocks))
        if (
            self.style == CURVE
            and blocks[0].dim() == 2
            and all(each.shape[-2:-1] == (1,) for each in blocks[1:])
        ):
            return self._crossed(blocks, shape)
        columns: list[Tensor] = []
        for block in blocks:
            ends = np.cumsum(self.scaling.sizes[len(columns) :])
            scaling = self.scaling.select(
                range(len(columns), len(columns) + int((ends <= block.shape[-1]).sum()))
            )
            # Unscaled before they are repeated, and copied because a simulator may change them in place.
            for column in scaling.unscale(block).unbind(-1):
                columns.append(column.expand(shape).clone(memory_format=torch.contiguous_format).view(-1))
                if columns[-1].requires_grad:
                    # A root has an infinite slope at the edge of its range, and that would stop an optimiser.
                    columns[-1].register_hook(_finite_or_zero)
        like = columns[0] if columns else blocks[0].new_empty(math.prod(shape))
        with np.errstate(all="ignore"):
            arguments = [
                self._argument(name, column) for name, column in zip(self.inputs, columns, strict=True)
            ]
            if self.style == "floats":
                values = self._one_at_a_time(arguments, like)
            else:
                values = torch.stack([_column(each, like) for each in self._call(arguments)], dim=-1)
        return values.reshape(*shape, len(self.outputs))

    def _crossed(self, blocks: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
        """Evaluates a curve at one block of sites for each set of constants, without repeating either."""
        sites, *others = blocks
        count = int((np.cumsum(self.scaling.sizes) <= sites.shape[-1]).sum())
        sets = torch.cat(
            [sites.new_empty(*shape[:-1], 0), *(each[..., 0, :].expand(*shape[:-1], -1) for each in others)],
            -1,
        )
        arguments = [
            {
                self.inputs[j]: self._argument(self.inputs[j], column)
                for j, column in zip(
                    places, self.scaling.select(places).unscale(block.detach()).unbind(-1), strict=True
                )
            }
            for places, block in (
                (range(count), sites),
                (range(count, len(self.inputs)), sets.reshape(math.prod(shape[:-1]), sets.shape[-1])),
            )
            if block.shape[-1]
        ]
        with np.errstate(all="ignore"):
            values = self.function.crossed(arguments[0], arguments[1] if others else {})  # type: ignore[attr-defined]
        return torch.from_numpy(values).to(sites).movedim(0, -1).reshape(*shape, -1)

    def _argument(self, name: str, column: Tensor) -> Any:
        if name in self.categories:
            return np.array(self.categories[name])[column.detach().long().cpu().numpy()]
        return column.cpu().numpy() if self.style in ("numpy", CURVE) else column

    def _one_at_a_time(self, arguments: Sequence[Any], like: Tensor) -> Tensor:
        rows = zip(*(each.tolist() for each in arguments), strict=True)
        # A tensor for each answer would cost many times what a formula does.
        values = [
            value if isinstance(value, float) else _column(value, like[:1]).item()
            for row in rows
            for value in self._call(row)
        ]
        return like.new_tensor(np.array(values))

    def _call(self, arguments: Sequence[Any]) -> Sequence[Any]:
        """Returns what the function returns for each output."""
        clock.check()
        returned = self.function(**dict(zip(self.inputs, arguments, strict=True)))
        if isinstance(returned, Mapping):
            if missing := [name for name in self.outputs if name not in returned]:
                raise InputError(f'returned no "{missing[0]}". {suggestion(missing[0], returned)}')
            return [returned[name] for name in self.outputs]
        if len(self.outputs) > 1:
            raise InputError(f"must return a dict with an array for each of {', '.join(self.outputs)}.")
        return (returned,)


def _finite_or_zero(gradient: Tensor) -> Tensor:
    return gradient.nan_to_num(0.0, 0.0, 0.0)


def _alike(again: Tensor, values: Tensor) -> bool:
    sizes = values.detach().nan_to_num(0, 0, 0).abs().amax(0).clamp(min=1e-300)
    return torch.allclose(again / sizes, values / sizes, 0, 1e-5, equal_nan=True)


def real(returned: Any, who: str = "") -> Any:
    """Returns what a user's function returned, as real numbers.

    A cast would drop an imaginary part in silence.
    """
    if not (returned.is_complex() if isinstance(returned, Tensor) else np.iscomplexobj(returned)):
        return returned
    values: Any = returned if isinstance(returned, Tensor) else np.asarray(returned)
    if (abs(values.imag) > 0).any():
        raise InputError(
            f"{who}returned a complex number. Return its parts as two outputs, as in "
            '{"real": z.real, "imaginary": z.imag}, or its size as abs(z).'
        )
    return values.real


def _column(returned: Any, like: Tensor) -> Tensor:
    if returned is None:
        raise InputError("returned None. It must return an array, or a dict of arrays by output.")
    if not isinstance(returned := real(returned), Tensor):
        returned = torch.tensor(np.array(returned, dtype=float), dtype=like.dtype, device=like.device)
    if returned.numel() not in (1, len(like)):
        raise InputError(
            f"returned shape {tuple(returned.shape)} for {len(like)} points. It must return one value a "
            "point."
        )
    return returned.to(like).reshape(-1).expand(len(like))


class _FiniteDifferences(torch.autograd.Function):
    """Gradients of a row-wise function, by one call for all the columns that need them.

    At a kink or a step they are wrong. That only slows HMC, whose acceptance test uses exact values.
    """

    @staticmethod
    def forward(ctx: Any, evaluate: Callable[[Tensor], Tensor], *blocks: Tensor) -> Tensor:
        values = evaluate(*blocks)
        ctx.evaluate = evaluate
        ctx.save_for_backward(values, *blocks)
        return values

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (values, *blocks), needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        widths = [block.shape[-1] * need for block, need in zip(blocks, needed, strict=True)]
        # One new first axis runs over all the columns that are moved.
        axes = torch.eye(sum(widths), dtype=values.dtype, device=values.device).split(widths, dim=-1)
        # Stepping towards the middle keeps the function inside its range.
        steps = [torch.copysign(torch.full_like(block, _STEP), 0.5 - block) for block in blocks]
        moved = [
            block + step * axis.reshape(len(axis), *[1] * (values.dim() - 1), -1) if width else block
            for block, step, axis, width in zip(blocks, steps, axes, widths, strict=True)
        ]
        changes = ((ctx.evaluate(*moved) - values) * upstream).sum(-1).movedim(0, -1).split(widths, dim=-1)
        return None, *(
            (change / step).sum_to_size(step.shape) if width else None
            for change, step, width in zip(changes, steps, widths, strict=True)
        )
