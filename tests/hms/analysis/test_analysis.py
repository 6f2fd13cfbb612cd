"""The blend, the report and ablations work as commands, on trained members and on real tables."""

import base64
import csv
import json
import re
import shutil

import numpy as np
import polars as pl
import pytest
from scipy.special import softmax

from bihemi.hms.analysis.ablation import load_grid
from bihemi.hms.data.folds import assign_folds
from bihemi.hms.data.labels import read_train
from bihemi.hms.members.member import find_members
from bihemi.hms.prediction.submission import check_submission
from bihemi.hms.recipe import group_name, load_recipe
from tests.helpers import errors, read_parquet


def test_real_tables_blend_to_the_baseline_from_parquet_or_csv(reference, project, cli, tmp_path):
    tables = sorted((reference / "hms_oof").glob("*.parquet"))
    options = ["--labels", reference / "hms_labels/train.csv.gz", "--json", "--settings", project().file]
    blend = json.loads(cli("blend", *tables, *options).out)
    assert blend["cv_kl"] <= 0.2127  # the plain mean, with each EEG counting once
    assert blend["eegs"] > 5900  # one of the tables shares only 1,344 exact rows with the others
    assert min(blend["source_kl"]) == pytest.approx(0.2307, abs=5e-4)
    as_csv = tmp_path / "mate.csv"
    read_parquet(tables[0]).reverse().write_csv(as_csv, separator=";", decimal_comma=True, include_bom=True)
    from_csv = json.loads(cli("blend", as_csv, *tables[1:], *options).out)
    assert from_csv["cv_kl"] == pytest.approx(blend["cv_kl"])


def test_predict_uses_the_saved_blend(trained, cli):
    settings = trained()
    blend = json.loads(cli("blend", "--bags", 2, "--json", "--settings", settings.file).out)
    assert [each["name"] for each in blend["candidates"]] == ["plain", "arithmetic", "geometric", "bias", "bagged"]
    cli("predict", "--recipe", blend["sources"][1]["name"], "--settings", settings.file)
    alone = check_submission(settings.submission_dir / "submission.csv")
    edited = blend | {"mean": "geometric", "weights": [0, 2, 0], "bias": [1, 0, 0, 0, 0, 0]}
    (settings.model_dir / "blend.json").write_text(json.dumps(edited))
    cli("predict", "--settings", settings.file)
    expected = softmax(2 * np.log(alone) + edited["bias"], axis=1)
    np.testing.assert_allclose(check_submission(settings.submission_dir / "submission.csv"), expected, atol=1e-9)
    shutil.rmtree(settings.model_dir / blend["sources"][1]["name"])
    assert "no such member" in errors(cli("predict", "--settings", settings.file, ok=False))[0]


def test_members_of_different_folds_are_refused(trained, cli):
    settings = trained()
    settings.clean_data_dir.mkdir()
    other = assign_folds(read_train(settings.raw_data_dir)).with_columns(fold=pl.int_range(pl.len()) % 5)
    (settings.clean_data_dir / "folds.csv").write_text(other.write_csv())
    cli("train", "--recipe", "eeg1d-small", "--folds", 0, "--epochs", 1, "--settings", settings.file)
    assert "different folds" in errors(cli("blend", "--settings", settings.file, ok=False))[0]


def test_a_teammates_fold_column_must_split_the_eegs_alike(trained, cli, tmp_path):
    settings = trained()
    ours = pl.concat(
        read_parquet(member.oof_path).with_columns(fold=member.fold) for member in find_members(settings.model_dir)[:2]
    )
    arguments = ["blend", tmp_path / "mate.csv", "--recipe", "eeg1d-small", "--settings", settings.file]
    ours.with_columns(fold=5 - pl.col("fold")).write_csv(tmp_path / "mate.csv")
    assert "mate.csv" in cli(*arguments).out
    cli("predict", "--settings", settings.file)  # a blend that cannot predict has not taken over
    ours.with_columns(fold=pl.col("eeg_id").rank("dense") % 2).write_csv(tmp_path / "mate.csv")
    assert "different folds" in errors(cli(*arguments, ok=False))[0]
    ours.with_columns(pl.col("lpd_vote").log()).write_csv(tmp_path / "mate.csv")
    assert "line 2: a probability is negative" in errors(cli(*arguments, ok=False))[0]


def test_the_report_is_self_contained_and_keeps_text_as_text(trained, cli):
    settings = trained()
    blend = json.loads(cli("blend", "--json", "--settings", settings.file).out)
    (settings.model_dir / "blend.json").write_text(json.dumps(blend | {"method": "<script>"}))
    cli("report", "--settings", settings.file)
    page = (settings.logs_dir / "report.html").read_text()
    assert "&lt;script&gt;" in page
    assert not re.search("<script|<link|https?:", page)
    images = re.findall(r'src="([^"]*)"', page)
    assert len(images) == 8
    assert all(base64.b64decode(image.removeprefix("data:image/png;base64,"))[1:4] == b"PNG" for image in images)
    for words in ("simulated data", "Fold 1", "GRDA", "few votes", "class prior", blend["sources"][0]["name"]):
        assert words in page


def test_an_ablation_tabulates_resumes_and_stays_out_of_the_ensemble(project, cli):
    settings = project()
    grid = ["ablate", "--vary", "model.kernels=[3,3],[5]", "--recipe", "eeg1d-small", "--folds", "0,1", "--epochs", 1]
    first = cli(*grid, "--settings", settings.file)
    second = cli(*grid, "--settings", settings.file)
    assert first.out == second.out
    assert "simulated data" in first.out
    assert second.err.count("already trained") == 4
    assert not find_members(settings.model_dir)
    rows = list(csv.DictReader(next(settings.logs_dir.rglob("*.csv")).read_text().splitlines()))
    members = find_members(settings.model_dir / "ablations")
    scores = [member.scores["high_vote_kl"] for member in members if member.recipe.model["kernels"] == [5]]
    assert float(rows[1]["mean"]) == pytest.approx(np.mean(scores))
    assert float(rows[1]["spread"]) == pytest.approx(np.std(scores, ddof=1))
    difference = abs(float(rows[0]["mean"]) - np.mean(scores))
    assert sorted(float(row["from_best"]) for row in rows) == pytest.approx([0, difference])
    assert list(rows[0])[:5] == ["model.kernels", "runs", "mean", "spread", "from_best"]
    best, other = sorted(rows, key=lambda row: float(row["from_best"]))
    assert float(other["from_best_low"]) < difference < float(other["from_best_high"])
    assert best["from_best_low"] == ""
    assert "is the variant with model.kernels=[5]" in first.err


def test_the_published_grid_has_twelve_distinct_cells_with_their_figures():
    grid = load_grid("published")
    cells = {}
    for layout, layout_changes in grid.axes["layout"].items():
        for head, head_changes in grid.axes["head"].items():
            cells[f"{layout}, {head}"] = layout_changes + head_changes
    assert cells.keys() == grid.published.keys()
    assert len({group_name(load_recipe(grid.recipe, (*grid.set, *changes))) for changes in cells.values()}) == 12
