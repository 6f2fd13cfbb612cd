"""The rules for channels that are no EEG must leave real electrodes alone."""

from pathlib import Path

import numpy as np
import pytest

from bihemi.recordings.non_eeg import find_predictors, find_states, warn_of_odd_names
from bihemi.recordings.repeats import merged
from tests.helpers import brain

X = brain(20, 250)[0]
TIME = np.arange(len(X)) / 250
ELECTRODES = {
    "in whole counts": X.round(),
    "with five levels": (X / X.std()).round().clip(-2, 2) + (np.arange(len(X)) % 3 == 0),
    "in volts": X * 1e-6,
    "held for four samples": X[::4].repeat(4),
    "railed for most of the time": np.where(TIME < 19, 3000, X),
    "mostly missing": np.where(TIME % 5 < 4, np.nan, X),
    "dead": np.zeros(len(X)),
    "dead with a jump": 100.0 * (TIME > 7),
}


@pytest.mark.parametrize("kind", ELECTRODES)
def test_an_electrode_in_a_poor_state_is_no_state(kind):
    pulses = TIME % 1 == 0
    assert find_states(["a", "b", "c"], np.array([X, ELECTRODES[kind], pulses]), 250) == ["c"]


def test_a_coarse_recording_keeps_its_channels():
    steps = np.floor(TIME) % 5
    assert find_states(["a", "b"], np.array([steps, -steps]), 250) == []
    assert find_states(["a", "Cz"], np.array([X, steps]), 250) == []


@pytest.mark.parametrize(
    ("electrodes", "odd"),
    [
        ("Fc5. Cpz. Iz.. T10. Afz.", "force"),
        ("FFC1h TPP10h OI1 POO9h AFp2 FTT8h CCP3h Nz M1 A2 CB1", "targetPosX"),
        ("A1 A32 B7 C3 D12 E128 Cz", "hand"),
        ("EEG_Fp1-REF RAW_TP9 C3:A2 EEG.AF3", "EMG1"),
        ("ch1 ch2 EEG003 Cz", "vx"),
        ("left right forehead", "EOG"),
    ],
)
def test_only_names_that_do_not_fit_the_montage_are_reported(caplog, electrodes, odd):
    warn_of_odd_names(Path("study"), electrodes.split())
    assert not caplog.text
    warn_of_odd_names(Path("study"), [*electrodes.split(), odd])
    assert f"electrodes: {odd};" in caplog.text


def test_noise_and_an_ordinary_response_are_no_predictors():
    labels = np.arange(60) % 4 == 0
    windows = np.random.default_rng(0).normal(size=(60, 30, 128))
    windows[labels, 0, 40:56] += 0.3
    windows[labels, 1, 40:56] += 3
    assert find_predictors(list(map(str, range(30))), windows, labels) == ["1"]


def test_messages_of_one_kind_are_merged_whatever_their_details():
    railed = [f"s{n}/a.edf: railed: C{n} for {n} s ({n}%); mark it" for n in range(6)]
    assert merged([*railed, "b.edf: it is empty; copy it", "no file", "no file"]) == [
        f"{railed[0]} (6 files are like this, also s1/a.edf, s2/a.edf, s3/a.edf and 2 more)",
        "b.edf: it is empty; copy it",
        "no file",
    ]
