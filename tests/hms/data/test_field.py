"""Files with the quirks that recorders and exporters have, each against its clean twin."""

import json

import numpy as np
import pytest

import bihemi
from bihemi.dsp.montage import DERIVATIONS

TWINS = {
    "time_in_ms.csv": "table_twin.edf",
    "time_column.parquet": "table_twin.edf",
    "pause_bv.vhdr": "pause_twin.edf",
    "pause_table.csv.gz": "pause_twin.edf",
    "mixed_rates.edf": "mixed_rates_twin.edf",
    "zero_filled.edf": "zero_filled_twin.parquet",
    "one_dead_range.edf": "one_dead_range_twin.edf",
    "MB0400FU.EEG": "../edf/MB0400FU.EDF",
}
LIKE_CLEAN = """unit_nul_padded.edf unit_says_mV_holds_uV.edf impedance_first.edf ears_mixed_on_midline.edf
    persyst_odd_birthdate.lay torn_last_record.edf time_seconds_over_59.edf version_is_a_date.edf bv_greek_mu.vhdr
    nicolet.data bv_renamed.vhdr"""
TWINS |= dict.fromkeys(LIKE_CLEAN.split(), "clean.edf")
OPTIONS = {"zero_filled_twin.parquet": {"sfreq": 100}, "unit_says_mV_holds_uV.edf": {"unit": "uV"}}


@pytest.mark.parametrize("name", TWINS)
def test_it_reads_like_its_twin(reference, capsys, caplog, name):
    odd, twin = (bihemi.read_recording(reference / "field" / n, **OPTIONS.get(n, {})) for n in (name, TWINS[name]))
    assert odd.segments == twin.segments and not capsys.readouterr().out
    assert [segment.start_seconds for segment in odd.segments] == ([0, 3650] if "pause" in name else [0])
    assert ("its end is torn" in caplog.text) == ("torn" in name)
    dead = {"zero_filled.edf": 40 * 200, "MB0400FU.EEG": 221}  # the real one holds still for a second too
    assert np.isnan(odd.microvolts).all(axis=0).sum() == dead.get(name, 0)
    x, y = (each.microvolts[DERIVATIONS[..., 0]] - each.microvolts[DERIVATIONS[..., 1]] for each in (odd, twin))
    # The twin of the slower electrodes was interpolated another way, and rounded to whole microvolts.
    np.testing.assert_allclose(x[..., 100:-100], y[..., 100:-100], atol=2 if "rates" in name else 0.02)


def test_nihon_kohdens_blocks_are_timed_pauses(reference, tmp_path):
    content = bytearray((reference / "field/MB0400FU.EEG").read_bytes())
    control = int.from_bytes(content[146:150], "little")
    again = content[int.from_bytes(content[control + 18 : control + 22], "little") :]
    again[23] += 1  # the hour
    content[control + 17], content[control + 38 : control + 42] = 2, len(content).to_bytes(4, "little")
    (tmp_path / "a.eeg").write_bytes(content + again)
    (tmp_path / "a.21e").write_bytes((reference / "field/MB0400FU.21E").read_bytes())
    recording = bihemi.read_recording(tmp_path / "a.eeg")
    assert recording.segments == [(0, 0, 5800), (3600, 5800, 11600)]
    np.testing.assert_array_equal(*np.split(recording.microvolts, 2, axis=1))


def test_classify_tells_options_from_their_defaults_and_prints_only_results(reference, trained_once, cli):
    def probabilities(*words):
        result = cli("classify", reference / "field" / words[0], *words[1:], "--json", "--settings", trained_once.file)
        return [row["probabilities"] for row in json.loads(result.out)]

    clean = probabilities("clean.edf")
    assert probabilities("persyst_odd_birthdate.lay") == clean
    assert probabilities("unit_says_mV_holds_uV.edf", "--unit", "uV") == clean
    assert probabilities("unit_says_mV_holds_uV.edf") != clean
    assert probabilities("time_in_ms.csv") == probabilities("table_twin.edf")
    refused = cli(
        "classify", reference / "field/time_in_ms.csv", "--sfreq", 200, "--settings", trained_once.file, ok=False
    )
    assert "runs at 500 Hz, not 200" in refused.err
