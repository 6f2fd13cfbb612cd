import os
import shutil
import subprocess
import sys
from unittest import mock

import numpy as np
import polars as pl
import pytest

from bihemi.dsp import quality
from bihemi.dsp.conditioning import Preprocessing
from bihemi.hms.data import cache, prepare
from bihemi.hms.data.labels import EEG_OFFSET, read_labels, read_train
from bihemi.hms.inputs import kind_of
from bihemi.hms.recipe import DEFAULT_ENSEMBLE, load_recipe
from tests.helpers import errors, read_parquet


def entries(settings):
    return {path: path.stat().st_mtime_ns for path in settings.clean_data_dir.rglob("*.npy")}


def test_only_what_changed_is_rebuilt(project, cli):
    settings = project(copy=True)
    assert "64 files cached" in cli("prepare", "--jobs", 1, "--settings", settings.file).out
    first = entries(settings)
    assert "0 files cached" in cli("prepare", "--settings", settings.file).out
    assert entries(settings) == first

    changed = next(settings.raw_data_dir.glob("train_eegs/*"))
    before = changed.stat()
    changed.write_bytes(changed.read_bytes())
    os.utime(changed, ns=(before.st_atime_ns, before.st_mtime_ns))
    lost, cut = sorted(path for path in first if "spectrograms" in str(path))[:2]
    lost.unlink()
    cut.write_bytes(cut.read_bytes()[:1000])
    assert "3 files cached" in cli("prepare", "--settings", settings.file).out
    assert len(entries(settings)) == 64
    assert "32 files cached" in cli("prepare", "--set", "preprocessing.quality=lof", "--settings", settings.file).out


def test_all_bad_files_are_listed_and_the_good_ones_kept(project, cli):
    settings = project(copy=True)
    missing, truncated, narrow, short = sorted(settings.raw_data_dir.glob("train_eegs/*"))[:4]
    spectrogram = next(settings.raw_data_dir.glob("train_spectrograms/*"))
    missing.unlink()
    truncated.write_bytes(truncated.read_bytes()[:5000])
    for path, frame in (
        (narrow, read_parquet(narrow)[:, :5]),
        (spectrogram, read_parquet(spectrogram).drop("RP_0.59")),
    ):
        with path.open("wb") as file:
            frame.write_parquet(file)
    labels = read_train(settings.raw_data_dir)
    labels = labels.with_columns(pl.col(EEG_OFFSET) + 1e12 * (pl.col("eeg_id") == int(short.stem)))
    (settings.raw_data_dir / "train.csv").write_text(labels.write_csv())

    lines = errors(cli("prepare", "--jobs", 1, "--settings", settings.file, ok=False))
    causes = {
        missing: "no such file",
        truncated: "truncated",
        narrow: "only 5 of the 19",
        short: "past its end",
        spectrogram: "99 columns RP",
    }
    assert len(lines) == len(causes)
    for line, (path, cause) in zip(lines, causes.items(), strict=True):
        assert str(path) in line
        assert cause in line
    assert len(entries(settings)) == 60


def test_a_missing_folder_table_or_column_is_one_line(project, cli, tmp_path):
    def complaint():
        (line,) = errors(cli("prepare", "--settings", project(tmp_path / "raw").file, ok=False))
        return line

    assert "raw: no such folder" in complaint()
    (tmp_path / "raw").mkdir()
    assert "train.csv: no such file" in complaint()
    labels = read_train(project().raw_data_dir)
    labels.drop("gpd_vote").write_csv(tmp_path / "raw/train.csv")
    assert "train.csv: no column gpd_vote" in complaint()
    labels.write_csv(tmp_path / "raw/train.csv")
    assert "train_eegs: no such folder" in complaint()


def test_the_disk_estimate_is_close_and_comes_first(project, cli, monkeypatch):
    settings = project()
    with monkeypatch.context() as patch:
        patch.setattr(prepare, "free_bytes", lambda folder: 1000)
        assert "GB free" in errors(cli("prepare", "--settings", settings.file, ok=False))[0]
    assert not entries(settings)
    cli("prepare", "--jobs", 1, "--settings", settings.file)
    needs = [
        n
        for kind in (Preprocessing(), None)
        for n in prepare.needs_of(settings, "train", read_train(settings.raw_data_dir), kind)
    ]
    assert prepare.estimate_bytes(needs) == pytest.approx(
        sum(need.entry.path.stat().st_size for need in needs), rel=0.05
    )


def test_spectrogram_columns_go_to_their_hemisphere_by_name(simulated, tmp_path):
    frame = read_parquet(next(simulated.glob("test_spectrograms/*"))).with_columns(pl.lit(1000.0).alias("RL_0.78"))
    frame[:, ::-1].write_parquet(tmp_path / "s.parquet")
    np.testing.assert_allclose(cache.read_spectrogram(tmp_path / "s.parquet")[:, 1, 0, 1], 31.65 / 12.66, rtol=1e-3)


def test_help_and_prepare_do_not_import_torch(project):
    code = "import sys\nfrom bihemi.cli import main\ntry: main(sys.argv[1:])\nfinally: print('\\n', *sys.modules)"
    for arguments in (["--help"], ["prepare", "--jobs", "1", "--settings", project().file]):
        modules = subprocess.run(
            [sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=True
        ).stdout
        modules = modules.splitlines()[-1]
        assert "typer" in modules.split()
        assert not {"torch", "mne", "sklearn", "xgboost", "pyriemann", "matplotlib", "kaggle"} & set(modules.split())


def test_the_default_ensembles_cache_is_the_size_that_the_docs_give(reference, project):
    labels, settings = read_labels(next((reference / "hms_labels").glob("*.csv*"))), project()
    streams = {load_recipe(name, check_model=False).preprocessing for name in DEFAULT_ENSEMBLE}
    needs = [need for stream in (*streams, None) for need in prepare.needs_of(settings, "train", labels, stream)]
    assert sum(need.n_bytes for need in needs) / 1e9 == pytest.approx(31.4, abs=0.4)


@pytest.mark.parametrize("stream", ["unfiltered", "repaired", "bipolar"])
def test_an_entry_is_as_large_as_estimated(simulated, stream):
    file, preprocessing = next(simulated.glob("train_eegs/*")), Preprocessing(stream)
    size = cache.encode_file(file, preprocessing).nbytes
    assert size == len(read_parquet(file)) // 5 * kind_of(stream).bytes_per_frame(preprocessing)


def test_a_recipe_without_context_needs_neither_spectrograms_nor_scipys_filters(project):
    settings = project(copy=True)
    for split in ("train", "test"):
        shutil.rmtree(settings.raw_data_dir / f"{split}_spectrograms")
    code = (
        "import sys\nfrom bihemi.cli import main\n"
        "try:\n    main(sys.argv[1:])\n"
        "finally:\n    assert 'scipy.signal' not in sys.modules  # it takes longer to import than 100 EEGs to prepare"
    )
    arguments = ["prepare", "--recipe", "eeg1d", "--jobs", "1", "--settings", settings.file]
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert done.returncode == 0 and "32 files cached" in done.stdout, done.stderr


def test_one_pass_reads_and_rates_a_recording_once_and_gives_each_stream_its_own_array(project, monkeypatch):
    settings = project(copy=True)
    read = mock.Mock(wraps=cache.read_eeg)
    rate = mock.Mock(wraps=quality.quality_factor)
    streams = [Preprocessing(name) for name in ("unfiltered", "narrow", "wide", "bipolar", "repaired")]
    streams.append(Preprocessing(quality="lof"))
    ids = read_train(settings.raw_data_dir)["eeg_id"].unique()
    gapped = settings.raw_data_dir / f"train_eegs/{ids[0]}.parquet"
    read_parquet(gapped).with_columns(Cz=pl.when(pl.int_range(pl.len()) > 999).then("Cz")).write_parquet(gapped)
    with monkeypatch.context() as patch:
        patch.setattr(cache, "read_eeg", read)
        patch.setattr(quality, "quality_factor", rate)
        prepare.prepare(settings, streams, context=False, with_test=False)
    reads = [call.args[0] for call in read.call_args_list]
    assert len(reads) == len(set(reads)) == len(ids)
    assert rate.call_count // len(ids) == 3
    for stream in streams:
        for entry in cache.entries_for(
            settings.raw_data_dir, settings.clean_data_dir, "train", ids[:3], stream
        ).values():
            np.testing.assert_array_equal(np.load(entry.path), cache.encode_file(entry.raw_file, stream))
