"""Evaluates a product kernel between each pair of runs, and its slopes, for the many steps of a fit."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from dcto_torch.gp.families import Family, PowerExponential, gaussian_by_products
from dcto_torch.gp.sizing import chunk_size

Slopes = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From a symmetric gradient in each output's matrix, to those in its log s² and in each of its log β."""

Pairs = Callable[[Tensor, Tensor], tuple[Tensor, Slopes]]
"""From each output's s² and β to its covariances below the diagonal. That is zero; the rest is not read."""


def pairs_of(family: Family, inputs: Tensor) -> Pairs:
    if family == PowerExponential():
        return partial(_by_products, inputs)
    count = len(inputs)
    rows, columns = torch.tril_indices(count, count, -1, device=inputs.device)
    piece, places = chunk_size(inputs.shape[-1], inputs.device), rows * count + columns
    # In pieces that fit the cache, laid out input by input, as the kernels read them.
    distances = [
        family.distances(inputs[a] - inputs[b]).T.contiguous().T
        for a, b in zip(rows.split(piece), columns.split(piece), strict=True)
    ]

    def by_distances(variance: Tensor, roughness: Tensor) -> tuple[Tensor, Slopes]:
        pieces = [family.correlation(each.unsqueeze(0), roughness)[:, 0] for each in distances]
        values = variance.unsqueeze(-1) * torch.cat(pieces, dim=-1)

        def slopes(by_entry: Tensor) -> tuple[Tensor, Tensor]:
            weights = 2 * by_entry.flatten(1).index_select(1, places) * values
            parts = zip(distances, weights.split(piece, -1), strict=True)
            return weights.sum(-1), torch.stack([family.log_slopes(d, roughness, w) for d, w in parts]).sum(0)

        matrices = inputs.new_zeros(len(values), count**2).index_copy_(1, places, values)
        return matrices.unflatten(1, (count, count)), slopes

    return by_distances


def _by_products(inputs: Tensor, variance: Tensor, roughness: Tensor) -> tuple[Tensor, Slopes]:
    """Evaluates the Gaussian kernel by expanding its squares, so no pairs x inputs array is formed."""
    matrices = gaussian_by_products(inputs, inputs, roughness).mul_(variance[:, None, None])
    matrices.diagonal(dim1=1, dim2=2).zero_()

    def slopes(by_entry: Tensor) -> tuple[Tensor, Tensor]:
        weights, centred = by_entry * matrices, inputs - 0.5
        sums = weights.sum(-1)
        return sums.sum(-1), 2 * roughness * ((weights @ centred * centred).sum(1) - sums @ centred.square())

    return matrices, slopes
