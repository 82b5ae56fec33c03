import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from dcto_torch.gp.basis import series_basis


def low_rank_series(rank, seed=0, n=12, times=20):
    generator = np.random.default_rng(seed)
    return torch.tensor(5 + generator.normal(size=(n, rank)) @ generator.normal(size=(rank, times)))


@given(st.integers(1, 8), st.integers(0, 99), st.sampled_from([1e-9, 1.0, 1e9]))
def test_series_of_low_rank_are_reproduced_by_that_many_vectors(rank, seed, scale):
    series = scale * low_rank_series(rank, seed)
    basis = series_basis(series, explained=1 - 1e-12)
    assert len(basis) == rank
    assert (basis.mean + basis.project(series) @ basis.vectors - series).abs().max() < 1e-11 * scale


def test_the_leftover_variance_is_that_of_the_dropped_eigenvalues():
    series = low_rank_series(6)
    eigenvalues = np.linalg.eigvalsh(np.cov(series.numpy().T, bias=True))
    assert np.isclose(series_basis(series, most=2).leftover_variance.sum().item(), eigenvalues[:-2].sum())


def test_one_more_orthonormal_vector_reaches_a_series_outside_the_span():
    series, target = low_rank_series(3), torch.linspace(0, 1, 20, dtype=torch.float64)
    basis = series_basis(series, spanning=target)
    assert torch.allclose(basis.vectors @ basis.vectors.mT, torch.eye(4, dtype=torch.float64))
    assert torch.allclose(basis.mean + basis.project(target) @ basis.vectors, target)
    assert len(series_basis(series, spanning=series[0])) == 3


def test_series_that_are_all_the_same_still_have_a_basis():
    series = torch.ones(4, 6, dtype=torch.float64)
    assert series_basis(series).project(series).tolist() == [[0.0]] * 4
