"""Evaluates a product kernel between each pair of runs, and its slopes, for the many steps of a fit."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from dcto_torch.gp.families import Family, PowerExponential, gaussian_by_products
from dcto_torch.gp.sizing import chunk_size

Slopes = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From a symmetric gradient in the matrix's entries, to those in log s² and in each log β."""

Pairs = Callable[[Tensor, Tensor], tuple[Tensor, Slopes]]
"""From s² and β to the covariances below the diagonal. The diagonal is zero, and the rest is not read."""


def pairs_of(family: Family, inputs: Tensor) -> Pairs:
    if family == PowerExponential():
        return partial(_by_products, inputs)
    rows, columns = torch.tril_indices(len(inputs), len(inputs), -1, device=inputs.device)
    piece, places = chunk_size(inputs.shape[-1], inputs.device), rows * len(inputs) + columns
    # In pieces that fit the cache, laid out input by input, as the kernels read them.
    distances = [
        family.distances(inputs[a] - inputs[b]).T.contiguous().T
        for a, b in zip(rows.split(piece), columns.split(piece), strict=True)
    ]

    def by_distances(variance: Tensor, roughness: Tensor) -> tuple[Tensor, Slopes]:
        pieces = [family.correlation(each.unsqueeze(0), roughness.unsqueeze(0)) for each in distances]
        values = variance * torch.cat(pieces, dim=-1).flatten()

        def slopes(by_entry: Tensor) -> tuple[Tensor, Tensor]:
            weights = 2 * by_entry.take(places) * values
            parts = zip(distances, weights.split(piece), strict=True)
            return weights.sum(), torch.stack([family.log_slopes(d, roughness, w) for d, w in parts]).sum(0)

        return inputs.new_zeros(len(inputs), len(inputs)).put_(places, values), slopes

    return by_distances


def _by_products(inputs: Tensor, variance: Tensor, roughness: Tensor) -> tuple[Tensor, Slopes]:
    """Evaluates the Gaussian kernel by expanding its squares, so no pairs x inputs array is formed."""
    matrix = gaussian_by_products(inputs, inputs, roughness.unsqueeze(0))[0].mul_(variance).fill_diagonal_(0)

    def slopes(by_entry: Tensor) -> tuple[Tensor, Tensor]:
        weights, centred = by_entry * matrix, inputs - 0.5
        sums = weights.sum(-1)
        return sums.sum(), 2 * roughness * ((weights @ centred * centred).sum(0) - sums @ centred.square())

    return matrix, slopes
