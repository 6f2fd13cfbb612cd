"""Adoptions that follow a refusal, a kill or a change of the code."""

import shutil

import pytest
import torch

from bihemi.hms.adoption import adopting
from bihemi.models.hemispheric import eeg1d
from tests.hms.adoption.team import RIGHT, SECOND

WRONG = SECOND.replace("b = ", "c = ").replace("right", "wrong")


def change_the_code(monkeypatch):
    build = eeg1d.Network.__init__

    def sharper(self, config):
        build(self, config)
        self.register_forward_hook(lambda network, windows, logits: 1.1 * logits)

    monkeypatch.setattr(eeg1d.Network, "__init__", sharper)


def killed_at(step, monkeypatch, adopt):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(adopting, step, lambda *given: 1 / 0)
        adopt()


def test_two_downloads_of_one_name_are_not_mixed_after_a_kill(user, team, tmp_path, monkeypatch):
    other = shutil.copytree(team.download, tmp_path / "other" / team.download.name)
    for path in other.glob("b/*/check*"):
        torch.save(torch.load(path) | {"epoch": 4}, path)
    user.adopt("--no-check", "--members=1", configurations=SECOND)
    before = user.members()
    killed_at("_write_source_blend", monkeypatch, lambda: user.adopt("--no-check", configurations=SECOND, place=other))
    monkeypatch.setattr("bihemi.cli.adopt._find_locations", lambda *given: 1 / 0)
    with pytest.raises(ZeroDivisionError):  # it looks for the missing checkpoint, and does not take the other's
        user.adopt("--no-check", configurations=SECOND, place=None)
    assert user.members() == before


def test_changed_code_is_mended_though_another_configuration_is_refused(user, monkeypatch):
    user.adopt(configurations=SECOND + WRONG, ok=False)
    change_the_code(monkeypatch)
    user.run("adopt", "team", ok=False)
    assert len(user.members()) == 2


def test_changed_code_is_mended_after_a_kill(user, monkeypatch):
    user.adopt("--no-check", configurations=SECOND)
    change_the_code(monkeypatch)
    killed_at("_write_source_blend", monkeypatch, lambda: user.run("adopt", "team", "--no-check"))
    user.run("adopt", "team", "--no-check")
    assert len(user.members()) == len(user.stamps()) == 2


def test_a_refusal_keeps_a_configuration_that_the_edited_source_no_longer_names(user):
    user.adopt("--no-check", "--members=1", configurations=RIGHT)
    before = user.stored()
    user.adopt("--members=1", configurations=SECOND + WRONG, ok=False)
    assert user.stored() == before


def test_a_share_changes_alone_when_the_adopted_choice_is_repeated(user, tmp_path):
    user.adopt("--no-check", "--members=1", configurations=SECOND)
    assert "now has a share of 2" in user.run("adopt", "team::raw", "--share=2").out
