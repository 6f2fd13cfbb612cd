import edfio
import numpy as np
import polars as pl
import pytest

from bihemi import BihemiError
from bihemi.dsp.montage import ELECTRODES
from bihemi.files import table_sources, tables
from bihemi.files.recordings import open_source
from tests.helpers import brain, pause_edf, write_edf


def read(path, span=None, sfreq=200):
    with open_source(path, lambda names: list(range(len(names))), ELECTRODES.__contains__, sfreq=sfreq) as source:
        return source, source.read(*span or (0, source.n_times))


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_spooled_tables_give_any_span(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(table_sources, "_IN_MEMORY_BYTES", 1000)
    monkeypatch.setattr(tables, "_CHUNK_CHARACTERS", 20_000)
    x = brain(5).astype(np.float32)
    getattr(pl.DataFrame(dict(zip(ELECTRODES, x, strict=True))), f"write_{suffix}")(tmp_path / "eeg")
    for span in [(0, 1000), (123, 777), (999, 1000)]:
        np.testing.assert_array_equal(read(tmp_path / "eeg", span)[1], x[:, slice(*span)])


def test_empty_rows_are_missing_samples_except_at_the_end(tmp_path):
    (tmp_path / "eeg.csv").write_text("Fp1,F3\n1,2\n,\n\n# a note\n#N/A,3\n,\n,\n")
    np.testing.assert_array_equal(read(tmp_path / "eeg.csv")[1], [[1, np.nan, np.nan], [2, np.nan, 3]])


@pytest.mark.parametrize(
    ("unit", "factor"), [("uV", 1), ("UV", 1), ("mV", 1e-3), ("mv", 1e-3), ("nV", 1e3), ("V", 1e-6)]
)
@pytest.mark.parametrize("bdf", [False, True])
def test_units_are_converted_whatever_the_extension(tmp_path, unit, factor, bdf):
    x = 10 * brain(2)
    np.testing.assert_allclose(
        read(write_edf(tmp_path / "eeg.dat", x * factor, 200, unit=unit, bdf=bdf))[1], x, atol=0.5
    )


def test_pauses_divide_a_file(tmp_path):
    path = write_edf(
        tmp_path / "eeg.edf", brain(30), 200, annotations=[edfio.EdfAnnotation(0, None, "room for stamps")]
    )
    pause_edf(path, 12, 100, 30)
    assert read(path)[0].segments == [(0, 0, 2400), (112, 2400, 6000)]


@pytest.mark.parametrize(
    ("at", "text", "message"),
    [
        (236, b"99999999", "claims 99,999,999 data records but the file holds 2"),
        (244, b"0.000001", "outside 0 to 20,000 Hz"),
        (244, b"9999999 ", "longer than the limit"),
        (252, b"9999", "header is damaged"),
    ],
)
def test_headers_that_claim_too_much_are_refused(tmp_path, at, text, message):
    content = bytearray(write_edf(tmp_path / "eeg.edf", brain(2), 200).read_bytes())
    content[at : at + len(text)] = text
    (tmp_path / "eeg.edf").write_bytes(content)
    with pytest.raises(BihemiError, match=f"eeg.edf.*{message}"):
        read(tmp_path / "eeg.edf")


def test_a_clock_that_contradicts_the_rate_is_an_error(tmp_path):
    pl.DataFrame({"Fp1": np.ones(999), "Time (s)": np.arange(999) / 500}).write_csv(tmp_path / "eeg.csv")
    assert read(tmp_path / "eeg.csv", sfreq=500)[0].n_times == 999
    with pytest.raises(BihemiError, match="give --sfreq 500"):
        read(tmp_path / "eeg.csv")
