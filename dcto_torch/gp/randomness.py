"""Draws random tensors from a private generator, so that the user's own random state is never touched."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor


def generator_for(seed: int, purpose: str, device: torch.device) -> torch.Generator:
    """Makes an independent stream for each `purpose`, so that one stage cannot move another's draws."""
    state = np.random.SeedSequence([seed, *purpose.encode()]).generate_state(1)[0]
    return torch.Generator(device=device).manual_seed(int(state))


def normal(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    return torch.randn(*shape, generator=generator, dtype=torch.float64, device=generator.device)


def uniform(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """Draws uniform numbers that are never exactly zero, so that their logarithm is finite."""
    values = torch.rand(*shape, generator=generator, dtype=torch.float64, device=generator.device)
    return values.clamp_(min=1e-300)


def integers(high: int, shape: Sequence[int], generator: torch.Generator) -> Tensor:
    return torch.randint(high, tuple(shape), generator=generator, device=generator.device)


def choose(log_weights: Tensor, generator: torch.Generator) -> Tensor:
    """Draws an index along the first axis in proportion to the weights, by the Gumbel-max trick.

    It is zero if all the weights are.
    """
    return (log_weights - (-uniform(log_weights.shape, generator).log()).log()).argmax(0)


def seed_from_global(device: torch.device) -> torch.Generator:
    """Seeds a private generator from the global one.

    It is for what stands in for BoTorch's own code, whose draws `torch.manual_seed` is expected to repeat.
    """
    return generator_for(int(torch.randint(2**31, (), device="cpu")), "borrowed", device)


@contextmanager
def lent_to_global(generator: torch.Generator) -> Iterator[None]:
    """Seeds the global generator from ours for a block of stock Pyro or BoTorch, and then puts it back."""
    seed, device = int(integers(2**31, (), generator)), generator.device
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield
