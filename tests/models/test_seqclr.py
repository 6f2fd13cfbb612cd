import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bihemi.models import views
from bihemi.models.contrastive import PooledProjector, Projector, nt_xent, time_statistics
from bihemi.models.sequence_encoders import ConvolutionalEncoder, RecurrentEncoder


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def spans(values, low, high):
    """Inside the range, and reaching within 3% of both ends."""
    slack = 0.03 * (high - low)
    return low - 1e-4 <= values.min() < low + slack and high - slack < values.max() <= high + 1e-4


def test_amplitude_scale():
    x = torch.rand(1000, 50) + 1
    factor = views.amplitude_scale(x, 200) / x
    assert factor.std(dim=1).max() < 1e-5
    assert spans(factor, 0.5, 2)


@pytest.mark.parametrize(("sfreq", "most"), [(200, 50), (40, 10)])
def test_time_shift(sfreq, most):
    x = torch.arange(400.0).repeat(1000, 1)
    shift = (x - views.time_shift(x, sfreq))[:, 50:350]
    assert (shift == shift[:, :1]).all()
    assert (shift.min(), shift.max()) == (-most, most)


def test_dc_shift():
    x = torch.randn(1000, 50)
    offset = views.dc_shift(x, 200) - x
    assert offset.std(dim=1).max() < 1e-5
    assert spans(offset, -10, 10)


def test_zero_mask():
    masked = views.zero_mask(torch.ones(2000, 400), 200)
    assert masked.unique().tolist() == [0, 1]
    assert (masked.diff(dim=1) != 0).sum(dim=1).max() == 2
    assert spans((masked == 0).sum(dim=1), 0, 150)


def test_gaussian_noise():
    sigma = (views.gaussian_noise(torch.ones(500, 20_000), 200) - 1).std(dim=1)
    assert sigma.min() < 0.005
    assert sigma.max() == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize(("sfreq", "highest"), [(200, 82.5), (40, 17.5)])
def test_band_stop(sfreq, highest):
    impulses = torch.eye(1, 20 * sfreq).repeat(1000, 1)
    gain = torch.fft.rfft(views.band_stop(impulses, sfreq)).abs()
    stopped, hz = gain < 0.01, torch.fft.rfftfreq(20 * sfreq, 1 / sfreq)
    assert (stopped | (gain > 0.99)).all()
    assert ((stopped.sum(dim=1) / 20 - 5).abs() < 0.06).all()
    assert spans((stopped * hz).sum(dim=1) / stopped.sum(dim=1), 2.75, highest + 0.05)


def test_each_view_gets_two_different_augmentations(monkeypatch):
    monkeypatch.setattr(views, "AUGMENTATIONS", [lambda x, sfreq, n=n: x + torch.eye(6)[n] for n in range(6)])
    applied = views.random_view(torch.zeros(600, 6), 200)
    assert (applied.sum(dim=1) == 2).all()
    assert len(applied.unique(dim=0)) == math.comb(6, 2)


@given(st.integers(1, 5), st.floats(0.05, 1), st.integers(0, 99))
def test_nt_xent_is_its_formula(n, temperature, seed):
    z = torch.randn(2 * n, 8, generator=torch.Generator().manual_seed(seed))

    def similarity(i, j):
        return math.exp(z[i] @ z[j] / (z[i].norm() * z[j].norm()) / temperature)

    terms = [
        -math.log(similarity(i, (i + n) % (2 * n)) / sum(similarity(i, k) for k in range(2 * n) if k != i))
        for i in range(2 * n)
    ]
    assert nt_xent(z, temperature).item() == pytest.approx(sum(terms) / len(terms), abs=1e-4)


@given(st.integers(1, 300))
def test_encoders_keep_any_length(n_times):
    for encoder in (RecurrentEncoder((8, 4, 2), 8, 2), ConvolutionalEncoder((4, 4, 2), (128, 64, 16), 2)):
        encoded = encoder(torch.randn(2, 1, n_times))
        assert encoded.shape == (2, 4, n_times)
    assert Projector(4, (8, 4, 2))(encoded).shape == (2, 32)


def test_the_pooled_projector_reads_statistics_and_no_waveform():
    x = 3 + 2 * torch.randn(5, 4, 4000)
    assert time_statistics(x).mean(dim=0).tolist() == pytest.approx([3] * 4 + [math.log(2)] * 4, abs=0.05)
    projector = PooledProjector(4).eval()
    torch.testing.assert_close(projector(x), projector(x[..., torch.randperm(4000)]))
    flat = torch.ones(2, 4, 1, requires_grad=True)
    assert torch.autograd.grad(projector(flat).sum(), flat)[0].isfinite().all()
