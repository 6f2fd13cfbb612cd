"""The forecast of the hidden run, and what `push` makes of a measurement."""

import json

import pytest

from bihemi.delivery.laptop.forecast import concerns, forecast
from bihemi.delivery.names import HIDDEN_ROWS, SUMMARY_FILE
from tests.delivery.test_commands import VALID, fake, run  # noqa: F401

HOUR = 3600 / HIDDEN_ROWS  # the seconds a row that make an hour of the hidden run
READING = {"rows": 128, "seconds_a_row": HOUR / 4, "problems": [], "devices": ["cuda:0", "cuda:1"], "hardware": "T4"}
SOUND = {
    "seconds_a_window": HOUR,
    "batch": 32,
    "planned_batch": 32,
    "peak_bytes": 1.5e9,
    "cpu_distance": 0.001,
    "rows": 128,
    "kl": 0.2,
    "prior_kl": 0.9,
}


def summary(members, **reading):
    return {"seconds": 1800, "measurement": {"reading": READING | reading, "members": members}}


def test_the_forecast_counts_every_member_and_skips_as_the_kernel_does():
    measured = summary({"slow/0": SOUND | {"seconds_a_window": 3 * HOUR}, "quick/0": SOUND, "bad/0": {"error": "x"}})
    members = ["slow/0", "quick/0", "bad/0", "slow/1", "quick/1", "bad/1"]
    expected = forecast(measured, members, budget_hours=6)
    assert expected[:4] == pytest.approx((8.75, 0.5, 0.25, 8))
    assert (expected.left_out, expected.unmeasured) == (["slow/1"], ["bad/0", "bad/1"])


@pytest.mark.parametrize(
    ("figures", "reading", "hours", "warning"),
    [
        ({}, {}, 8, None),
        ({}, {}, 2, "close to the budget"),
        ({}, {}, 1, "would leave out 1 member (a/0)"),
        ({"error": "it broke"}, {}, 8, "a/0: it could not be measured (it broke)"),
        ({"batch": 8}, {}, 8, "out of memory on 32 windows"),
        ({"cpu_distance": 0.3}, {}, 8, "by up to 0.30"),
        ({"kl": 1.1}, {}, 8, "no better than the prior"),
        ({}, {"devices": ["cuda:1"]}, 8, "1 of Kaggle's 2 GPUs"),
        ({}, {"problems": ["7.parquet: empty"]}, 8, "7.parquet: empty"),
    ],
)
def test_each_fault_gets_one_warning(figures, reading, hours, warning):
    measured = summary({"a/0": SOUND | figures}, **reading)
    found = concerns(measured["measurement"], forecast(measured, ["a/0"], hours))
    assert [warning in line for line in found] == ([True] if warning else [])


@pytest.mark.parametrize("works", [True, False])
def test_push_prints_and_keeps_the_measurement_and_outlives_its_failure(fake, run, tmp_path, works):  # noqa: F811
    run("bundle", "--recipe", "eeg1d-small")
    manifest = json.loads(next(tmp_path.rglob("manifest.json")).read_text())
    measured = summary({manifest["members"][0]: SOUND}) if works else {"measurement": {"error": "it broke"}}
    written = measured | {"bundle": manifest["id"], "left_out": [], "devices": READING["devices"]}
    fake.replies({"kernels output": [["", 0, VALID | {SUMMARY_FILE: json.dumps(written)}]]})
    result = run("push")
    record = json.loads(next(tmp_path.rglob("pushed.json")).read_text())
    assert record["measurement"] == measured["measurement"]
    if works:
        assert record["forecast"]["hours"] == pytest.approx(2.75)
        assert all(text in result.out for text in ("1.3636", "1.50", "1e-03", "0.9000", "no validation", "2.75 hours"))
    else:
        assert "could not be measured (it broke)" in result.err and "spends a submission" in result.err
