"""Fine-tuning on the fake GPUs, with its trial and with a job on each card."""

import pytest

from bihemi.hms.members.member import find_members
from tests.gpu.cards import cards_by_process, needs_fake_cards, on_cards

pytestmark = [pytest.mark.slow, needs_fake_cards]


def test_a_member_is_fine_tuned_on_both_cards_and_scored_only_on_the_fold_that_it_left_out(
    project, trained_once, tmp_path
):
    settings = project()
    start = next(member for member in find_members(trained_once.model_dir) if member.recipe.name == "eeg1d-small")
    briefly = ("--folds", "0,1", "--epochs", 2, "--set", "batch_size=4", "--set", "model.memory_layout=channels-last")
    on_cards("train.py", "--from", start.path, *briefly, "--settings", settings.file, FAKE_GPU_LOG=tmp_path / "log")
    assert {0} in cards_by_process(tmp_path / "log") and {1} in cards_by_process(tmp_path / "log")

    clean, leaking = find_members(settings.model_dir)
    assert clean.scores_before == pytest.approx(start.scores, abs=0.03) and clean.oof_path.exists()
    assert leaking.has_seen_its_fold and not leaking.scores and not leaking.oof_path.exists()
    for member in (clean, leaking):
        pairs = zip(start.load().parameters(), member.load().parameters(), strict=True)
        assert 0 < max((before - after).abs().max() for before, after in pairs) < 0.02
