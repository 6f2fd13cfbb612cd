import numpy as np
import pytest

from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.data.spectrograms import chain_power, competition_spectrogram
from tests.helpers import brain, read_eeg, read_parquet


@pytest.mark.parametrize(
    ("split", "eeg", "spectrogram"),
    [
        ("train", 1628180742, 353733),
        ("train", 1445780287, 4004824),
        ("train", 3701757135, 10530005),
        # The method was fitted to the three above, and not to these.
        ("train", 1572717157, 15428069),
        ("train", 2088807520, 198643605),
        ("test", 3911565283, 853520),
    ],
)
def test_ours_match_the_competitions(reference, split, eeg, spectrogram):
    real = read_parquet(reference / "hms" / f"{split}_spectrograms" / f"{spectrogram}.parquet")
    # The EEG starts 275 s into its spectrogram, so its second second starts row 138.
    ours = competition_spectrogram(read_eeg(reference / "hms" / f"{split}_eegs" / f"{eeg}.parquet")[:, 200:])
    assert ours.columns == real.columns
    ours, real = (10 * np.log10(each.to_numpy()[:, 1:] + 0.01) for each in (ours, real[138 : 138 + len(ours)]))
    assert np.abs(ours - real).mean() < 0.5
    assert np.corrcoef(ours.ravel(), real.ravel())[0, 1] > 0.99


def test_a_row_does_not_depend_on_where_the_blocks_are_cut():
    x = brain(830) + 500 * np.arange(19)[:, None]
    assert np.allclose(chain_power(x)[390:410], chain_power(x[:, 380 * 400 :])[10:30], rtol=1e-3, atol=0.011)


def test_only_what_is_unknown_is_nan():
    x = brain(40)
    whole = chain_power(x)
    x[:, 4000:4400] = np.nan
    x[ELECTRODES.index("F7")] = np.nan
    power = chain_power(x)
    assert power.shape == (20, 4, 100) and np.flatnonzero(np.isnan(power).any(axis=(1, 2))).tolist() == [9, 10, 11]
    assert np.allclose(power[:5, 1:], whole[:5, 1:], rtol=1e-3, atol=0.011)
    assert chain_power(x[:, :399]).shape == (0, 4, 100)
