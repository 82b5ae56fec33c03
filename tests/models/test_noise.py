"""The contract of the noise seam, against the dense covariance of the rows that were measured."""

import pytest
import torch
from torch.testing import assert_close

from dcto_torch.models.observations.noise import Autoregressive, Correlated, Independent, find_neighbours

TIMES = torch.tensor([0.0, 1, 2, 4, 5], dtype=torch.float64)
SD = torch.tensor([1.0, 2, 0.5, 1, 3], dtype=torch.float64)
SEEN = torch.tensor([True, True, False, True, True])
FADING = SD * SD[:, None] * torch.exp(-(TIMES - TIMES[:, None]).abs() / 1.5)
INDEPENDENT = Independent((SEEN / SD.square())[None])


def padded(matrix):
    whole = torch.zeros(5, 5, dtype=torch.float64)
    whole[SEEN & SEEN[:, None]] = matrix.flatten()
    return whole


KINDS = {
    "by row": (INDEPENDENT, SD.square().diag()),
    "correlated": (Correlated(padded(FADING[SEEN][:, SEEN].inverse())[None]), FADING),
    "autoregressive": (
        Autoregressive(INDEPENDENT, find_neighbours(TIMES[:, None], SEEN[None], 0), TIMES.new_tensor([1.5])),
        FADING,
    ),
}


@pytest.mark.parametrize("name", KINDS)
def test_errors_invert_weigh_and_draw_as_their_covariance_does(name):
    errors, covariance = KINDS[name]
    measured, identity = covariance[SEEN][:, SEEN], torch.eye(5, dtype=torch.float64)
    assert_close(errors.solve(identity[None])[0], padded(measured.inverse()))
    assert_close(errors.diagonal[0], padded(measured.inverse()).diagonal())
    assert_close(errors.log_determinant()[0], measured.logdet())
    coloured = errors.colour(identity[:, None])[:, 0, SEEN]
    assert_close(coloured.T @ coloured, measured)
