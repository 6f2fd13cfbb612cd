"""The cache of a folder of recordings."""

import json

import numpy as np
import pytest

from bihemi.dsp.conditioning import Preprocessing
from bihemi.hms.learning import unlabelled
from tests.helpers import brain, make_project, write_parquet
from tests.recordings.writers import FORMATS, write_fif

X = brain(12, 100).round()


@pytest.fixture
def cached(tmp_path):
    """Caches `tmp_path / "ward"`, and gives its one piece's name and content."""
    settings = make_project(tmp_path, tmp_path / "no competition")
    (tmp_path / "ward").mkdir()

    def cache():
        (piece,) = unlabelled.folder_pieces(settings, tmp_path / "ward", Preprocessing(), None, None)
        return piece.path.name, np.load(piece.path)

    return cache


@pytest.mark.parametrize(
    ("form", "samples", "renamed"),
    [("vhdr", "eeg.eeg", True), ("lay", "eeg.dat", True), ("set", "eeg.fdt", True), ("data", "eeg.data", False)],
)
def test_samples_are_read_again_only_when_they_change(tmp_path, cached, monkeypatch, form, samples, renamed):
    header = FORMATS[form](tmp_path / "ward", X, 100)
    if renamed:  # then only the header's text leads to the samples
        header.rename(header.with_stem("another"))
    name, before = cached()
    with monkeypatch.context() as patch:
        patch.setattr(unlabelled, "open_in_standard_form", None)
        assert cached()[0] == name
    FORMATS[form](tmp_path, -X, 100)
    (tmp_path / samples).replace(tmp_path / "ward" / samples)
    new_name, after = cached()
    assert new_name != name and not np.array_equal(after, before)


def test_a_bids_table_that_is_added_later_is_seen(tmp_path, cached):
    write_fif(tmp_path / "ward", X, 100).rename(tmp_path / "ward/sub-1_eeg.fif")
    before = cached()[1]
    (tmp_path / "ward/sub-1_channels.tsv").write_text("name\ttype\nFp1\tEOG\n")
    assert not np.array_equal(cached()[1], before)


def test_the_offsets_of_a_dc_coupled_amplifier_are_removed(tmp_path, cached):
    def quality(x):
        write_parquet(tmp_path / "ward/eeg.parquet", x)
        return cached()[1][:, 1200:] / 65535  # the quality, which follows the signal

    offsets = np.random.default_rng(0).normal(0, 5000, (19, 1))
    np.testing.assert_allclose(quality(brain(30) + offsets), quality(brain(30)), atol=0.05)


@pytest.mark.parametrize("notes", [[], [(2, 5, "BAD_x")]])
def test_a_cache_that_kept_bad_stretches_is_rebuilt_and_renamed_only_if_it_had_any(tmp_path, cached, notes):
    write_fif(tmp_path / "ward", X, 100, notes=notes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bihemi.recordings.opening.without_bad_stretches", lambda recording, _: recording)
        name, before = cached()
    (index,) = tmp_path.rglob(f"{name.partition('-')[0]}.json")
    index.write_text(json.dumps({k: v for k, v in json.loads(index.read_text()).items() if k != "marked"}))
    new_name, after = cached()
    assert (new_name == name) == np.array_equal(after, before) == (not notes)
