import numpy as np
import polars as pl
import pytest

from bihemi.hms.data.labels import votes
from bihemi.hms.simulator import artefacts, patterns
from bihemi.hms.simulator.background import Patient
from bihemi.hms.simulator.dataset import simulate
from bihemi.hms.simulator.scalp import bipolar
from tests.helpers import errors, read_parquet


def test_the_layout_is_the_competitions(simulated, reference):
    for name in ("train.csv", "test.csv", "sample_submission.csv"):
        assert pl.read_csv(simulated / name).schema == pl.read_csv(reference / "hms" / name).schema
    for folder in ("train_eegs", "test_eegs", "train_spectrograms"):
        ours, real = (read_parquet(next((root / folder).iterdir())) for root in (simulated, reference / "hms"))
        assert ours.schema == real.schema


def test_rows_patients_and_vote_bands(simulated):
    labels = pl.read_csv(simulated / "train.csv")
    assert len(labels) > labels["eeg_id"].n_unique() == 24 > labels["patient_id"].n_unique()
    totals = votes(labels).sum(axis=1)
    assert 0.2 < (totals >= 10).mean() < 0.8
    assert set(totals) <= {*range(1, 8), *range(10, 29)}
    assert ((votes(labels) > 0).sum(axis=1) > 1).any()


def drawn(kind):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        yield bipolar(patterns.draw_pattern(rng, kind, Patient.draw(rng), (25, 35), 12_000).signal)[:, :8, 5000:7000]


@pytest.mark.parametrize("kind", ["lpd", "gpd", "lrda", "grda"])
def test_patterns_follow_their_definitions(kind):
    sides = [np.sort(x.std(axis=(1, 2))) for x in drawn(kind)]
    assert (np.median([weak / strong for weak, strong in sides]) < 0.5) == kind.startswith("l")
    peakedness = np.median([np.abs(x).max() / x.std(axis=-1).max() for x in drawn(kind)])
    assert (peakedness > 3.5) == kind.endswith("pd")


def test_seizures_are_faster_than_rhythmic_delta():
    def peak_hz(kind):
        return np.median([np.abs(np.fft.rfft(x)).sum(axis=(0, 1))[3:].argmax() / 10 + 0.3 for x in drawn(kind)])

    assert 0.5 < peak_hz("grda") < 2.5 < peak_hz("seizure")


def test_equipment_sometimes_hums_fails_and_drops_out():
    seen = set()
    for seed in range(80):
        x = np.zeros((19, 4000), np.float32)
        artefacts.equipment(np.random.default_rng(seed), x, (0, 20))
        spectrum = np.abs(np.fft.rfft(np.nan_to_num(x)))
        found = {
            "gap": np.isnan(x).any(),
            "hum": spectrum[:, 1200].min() > 100,
            "failure": spectrum[:, 20:100].max() > 20_000,
        }
        seen |= {name for name, holds in found.items() if holds} or {"clean"}
    assert seen == {"gap", "hum", "failure", "clean"}


def test_it_is_repeatable_and_never_writes_over_other_data(tmp_path, cli):
    simulate(tmp_path / "a", 2)
    cli("simulate", tmp_path / "b", "--eegs", 2)
    assert all(
        path.read_bytes() == (tmp_path / "b" / path.relative_to(tmp_path / "a")).read_bytes()
        for path in (tmp_path / "a").rglob("*.*")
    )
    assert "already holds other data" in errors(cli("simulate", tmp_path / "a", "--eegs", 3, ok=False))[0]
