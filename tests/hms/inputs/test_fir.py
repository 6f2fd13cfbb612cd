"""The FIR band-pass of the bipolar stream, against MNE."""

import mne
import numpy as np
import pytest

from bihemi import BihemiError
from bihemi.dsp.conditioning import Bandpass, Preprocessing
from bihemi.dsp.filters import fir_bandpass
from bihemi.hms.inputs import cut_windows
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.recipe import load_recipe


@pytest.mark.parametrize("hz", [(0.5, 20), (0.1, 45), (1.6, 30), (3, 6), (12, 95), (0.7, 99.9)])
def test_the_taps_are_mnes(hz):
    theirs = mne.filter.create_filter(None, 200, *hz, verbose="error")
    ours = fir_bandpass(*hz, 200)
    padded = np.pad(ours, (len(theirs) - len(ours)) // 2)  # MNE may round the length up, with zeros
    np.testing.assert_allclose(padded, theirs, atol=1e-12, rtol=0)


@pytest.mark.parametrize("alone", [False, True])
def test_a_window_is_filled_then_clipped_then_filtered_without_its_surroundings(alone):
    recording = np.random.default_rng(0).normal(300, 900, (14_000, 16)).astype(np.float32)
    recording[5000:5400, 2] = 4000  # the filter overshoots at both of its edges
    recording[3000:3600, 2] = np.nan
    recording[2000:12_000, 5] = np.nan
    view = View(Preprocessing("bipolar"), (0, 2000), False, Bandpass(kind="fir"))
    found = 1000 * cut_windows([Clip(recording, 400, alone=alone)], view).signal.reshape(16, -1)

    window = recording[2000:12_000].T.astype(np.float64)
    window[2, 1000:1600] = np.nanmean(window[2])
    window[5] = 0
    expected = mne.filter.filter_data(window.clip(-1024, 1024), 200, 0.5, 20, verbose="error")
    assert np.abs(expected).max() > 1024
    np.testing.assert_allclose(found, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("name", "key", "cause"),
    [
        ("rawimage-b5", "bandpass.order=3", "no order or zero_phase"),
        ("rawimage-b5", "bandpass.zero_phase=true", "no order or zero_phase"),
        ("rawimage-b5", "bandpass.hz=[0.01, 20]", "from 0.1 to 99.9"),
        ("eeg1d", "bandpass.kind=fir", "bipolar stream alone"),
    ],
)
def test_what_the_filter_would_ignore_or_cannot_do_is_refused(name, key, cause):
    with pytest.raises(BihemiError, match=cause):
        load_recipe(name, [key], check_model=False)
