"""The competition's folder as people bring it: misplaced, zipped, partial or rescaled, and labelled by few raters."""

import shutil

import polars as pl
import pytest

from bihemi import BihemiError
from bihemi.hms.data.labels import VOTE_COLUMNS, read_labels, read_train, votes
from tests.helpers import errors, read_parquet


@pytest.mark.parametrize(
    ("file", "raw", "message"),
    [
        ("raw/hms/train.csv", "raw", r"there is one in .*hms, so set RAW_DATA_DIR"),
        ("raw/hms.zip", "raw", r"hms\.zip, unpack it"),
        ("raw.zip", "raw", r"raw\.zip, unpack it"),
        ("raw.zip", "raw.zip", "it is an archive, so unpack it"),
    ],
)
def test_data_that_is_at_hand_is_named(tmp_path, file, raw, message):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).touch()
    with pytest.raises(BihemiError, match=message):
        read_train(tmp_path / raw)


def test_missing_files_and_warnings_from_workers_are_one_message_each(project, cli):
    settings = project(copy=True)
    eegs = sorted(settings.raw_data_dir.glob("train_eegs/*"))
    for file in eegs[:5]:
        file.unlink()
    for file in eegs[5:]:
        (read_parquet(file).drop("O1") * 1e-6).write_parquet(file)
    for file in sorted(settings.raw_data_dir.glob("train_spectrograms/*"))[:3]:
        read_parquet(file).select(pl.all().log()).write_parquet(file)
    result = cli("prepare", "--jobs", 2, "--settings", settings.file, ok=False)
    (error,) = errors(result)
    assert "5 files are like this" in error and "keep in train.csv only the rows" in error
    warnings = [line for line in result.err.splitlines() if line.startswith("warning")]
    assert len(warnings) == 3
    for cause, count in {"no electrode O1": 19, "implausible": 19, "negative power": 3}.items():
        assert any(cause in line and f"({count} files are like this" in line for line in warnings)


def test_eegs_that_were_unpacked_a_folder_too_deep_are_named(project, cli):
    settings = project(copy=True)
    eegs = settings.raw_data_dir / "train_eegs"
    shutil.move(eegs, settings.raw_data_dir / "moved")
    eegs.mkdir()
    shutil.move(settings.raw_data_dir / "moved", eegs / "train_eegs")
    (error,) = errors(cli("prepare", "--recipe", "eeg1d", "--settings", settings.file, ok=False))
    assert f"move the files up from {eegs / 'train_eegs'}" in error


@pytest.mark.parametrize(
    ("given", "counted"),
    [
        ([[1, 0], [0, 1]], [[10, 0], [0, 10]]),
        ([[2, 1], [0, 8]], [[8, 4], [0, 32]]),
        ([[1, 0], [4, 6]], [[1, 0], [4, 6]]),
    ],
)
def test_few_raters_count_as_many_unless_the_table_has_high_vote_rows(tmp_path, caplog, given, counted):
    rows = [f"{number},0,{number},{seizure},{lpd},0,0,0,0\n" for number, (seizure, lpd) in enumerate(given)]
    (tmp_path / "train.csv").write_text(f"eeg_id,eeg_sub_id,patient_id,{','.join(VOTE_COLUMNS)}\n" + "".join(rows))
    assert votes(read_labels(tmp_path / "train.csv", with_windows=False))[:, :2].tolist() == counted
    assert not caplog.text
