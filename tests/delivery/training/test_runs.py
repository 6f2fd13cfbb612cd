"""`bihemi kaggle train` against a fake account. Three runs of the real kernel are made once, and faults replay them."""

import contextlib
import io
import itertools
import json
import platform
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
import timm
import torch

from bihemi.delivery.laptop import command, polling, rehearsal
from bihemi.delivery.laptop.training import records, results
from bihemi.delivery.names import COMPETITION, SUMMARY_FILE
from bihemi.hms.learning.job import epochs_in
from bihemi.hms.members.member import find_members
from bihemi.hms.members.selection import select_ensemble
from bihemi.hms.prediction.submission import COLUMNS
from bihemi.hms.simulator.marker import MARKER
from tests.delivery.fakes import install
from tests.helpers import errors, make_project, read_parquet, start, weights_by_member

RECIPES = {
    "line": 'extends = "eeg1d-small"\nepochs = 2\n',
    "image": 'extends = "canvas2d-small"\nepochs = 1\nweights = "hub"\n',
}
FAKE = Path(__file__).with_name("fake_kaggle.py").read_text()
COMPILED = compile(FAKE, "fake_kaggle.py", "exec")
INSTANT = ["--hours", 1e-6]  # so a run trains the one epoch that it always does
BROKEN = ["500 Server Error: Internal Server Error", 1]
EXPIRED = ["Authentication required to call the API.", 1]
NO_OUTPUT = [BROKEN] * 9  # one look when the log ends, and eight tries when the status does
DENIED = ["Cannot access kernel 'x' (Permission 'kernels.get' was denied).", 1]


def status(word, message=""):
    """Return the reply of `kernels status`."""
    failure = f'\nFailure message: "{message}"' if message else ""
    return [f'x has status "KernelWorkerStatus.{word}"{failure}', 0]


def without_a_process(arguments, **options):
    """Stand in for Popen. The faults take a thousand calls, and starting Python for each would take a minute."""
    printed = io.StringIO()
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(printed), pytest.raises(SystemExit) as stop:
        patch.setattr(sys, "argv", arguments)
        exec(COMPILED, {"__file__": arguments[0]})
    lines = printed.getvalue().splitlines(keepends=True)
    return contextlib.nullcontext(SimpleNamespace(stdout=lines, returncode=stop.value.code, kill=None))


def patch_inside(monkeypatch, module, name, **functions):
    """Change what `module` sees of a library, and no one else."""
    monkeypatch.setattr(module, name, SimpleNamespace(**vars(getattr(module, name)) | functions))


class World:
    """A laptop, and an account whose competition is the simulated one."""

    def __init__(self, folder, simulated, cli, monkeypatch):
        self.folder = folder
        self.cli = cli
        self.home = install(folder / "fake", FAKE, monkeypatch)
        (self.home / "state.json").write_text("{}")
        self.set(kernels={}, datasets={}, faults={}, replays=[], hours=30, late=0, deleted=[])
        (self.home / "input/competitions").mkdir(parents=True)
        (self.home / "input/competitions" / COMPETITION).symlink_to(simulated)
        (self.home / "sandbox").mkdir()
        (self.home / "sandbox/sitecustomize.py").write_text(rehearsal.SANDBOX)
        self.settings = make_project(folder / "Zo\u00eb [1]", folder / "raw")
        self.records = self.settings.submission_dir / "training"
        for name, text in RECIPES.items():
            (folder / f"{name}.toml").write_text(text)
        create = timm.create_model

        def hub(name, pretrained=False, **options):
            if not pretrained:
                return create(name, **options)
            with torch.random.fork_rng():
                torch.manual_seed(7)
                return create(name)

        monkeypatch.setattr(timm, "create_model", hub)

    def set(self, **values):
        """Change the state of the fake account."""
        (self.home / "state.json").write_text(json.dumps(self.state | values))

    @property
    def state(self):
        """Return the state of the fake account."""
        return json.loads((self.home / "state.json").read_text())

    @property
    def calls(self):
        """Return the arguments of every call of the fake command."""
        return [json.loads(line) for line in (self.home / "calls").read_text().splitlines()]

    @property
    def n_runs(self):
        """Return how often the training kernel was pushed."""
        return len(self.state["kernels"].get("bihemi-training", []))

    @property
    def members(self):
        """Return the recipe's name of each finished member."""
        found = find_members(self.settings.model_dir)
        return sorted(member.recipe.name for member in found if member.oof_path.exists())

    def grid(self, recipes=RECIPES):
        """Return the options that train one fold of these recipes."""
        words = []
        for name in recipes:
            words += ["--recipe", self.folder / f"{name}.toml"]
        return [*words, "--folds", "1"]

    def run(self, *words, ok=True):
        """Run a command with the laptop's settings."""
        return self.cli(*words, "--settings", self.settings.file, ok=ok)

    def train(self, *words, recipes=RECIPES, ok=True):
        """Run `bihemi kaggle train` on one fold of these recipes."""
        return self.run("kaggle", "train", *self.grid(recipes), *words, ok=ok)


@pytest.fixture(scope="module")
def real(tmp_path_factory, simulated, cli):
    """Return a world after a trial (output 0) and three runs: a checkpoint of `line`, its member, and `image`'s."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        world = World(tmp_path_factory.mktemp("real"), simulated, cli, monkeypatch)
        world.run("kaggle", "download", "--small")
        shutil.copy(simulated / MARKER, world.settings.raw_data_dir)
        world.trial = world.train("--trial")
        world.after_trial = world.members
        (world.home / "bihemi-training-1").rename(world.home / "bihemi-training-0")
        world.set(kernels={})
        world.first = world.train(*INSTANT)
        world.after_first = world.n_runs
        world.last = world.train(*INSTANT, "--runs", 5)
        world.local = make_project(world.folder / "local", simulated)
        cli("train", *world.grid(), "--settings", world.local.file)
    return world


@pytest.fixture
def make_world(real, simulated, cli, monkeypatch, tmp_path):
    """Return a function that makes a world whose kernel replays outputs of the real runs."""
    numbers = itertools.count()
    patch_inside(monkeypatch, command, "subprocess", Popen=without_a_process)

    def make(*outputs, **state):
        """Each output is made of the jobs of those real runs whose numbers it lists."""
        folder = tmp_path / str(next(numbers))
        folder.mkdir()
        world = World(folder, simulated, cli, monkeypatch)
        shutil.copytree(real.settings.raw_data_dir, world.settings.raw_data_dir)
        world.outputs = [folder / f"output{index}" for index in range(len(outputs))]
        for output, runs in zip(world.outputs, outputs, strict=True):
            output.mkdir()
            jobs = {}
            for run in runs:
                shutil.copytree(real.home / f"bihemi-training-{run}", output, dirs_exist_ok=True)
                jobs |= json.loads((output / SUMMARY_FILE).read_text())["jobs"]
                edit_summary(output, jobs=jobs)
        world.set(replays=list(map(str, world.outputs)), **state)
        return world

    return make


def edit_summary(output, **values):
    """Set these keys in an output's summary, and return it."""
    summary = json.loads((output / SUMMARY_FILE).read_text()) | values
    (output / SUMMARY_FILE).write_text(json.dumps(summary))
    return summary


def test_three_runs_give_the_members_of_one_local_run(real):
    assert (real.after_first, real.n_runs) == (1, 3)
    assert weights_by_member(real.settings.model_dir) == weights_by_member(real.local.model_dir)
    for ours, local in zip(find_members(real.settings.model_dir), find_members(real.local.model_dir), strict=True):
        assert ours.path.read_bytes() == local.path.read_bytes()
        assert read_parquet(ours.oof_path).equals(read_parquet(local.oof_path))
        logs = [json.loads((each.logs_dir / f"{ours.name}.json").read_text()) for each in (real.settings, real.local)]
        assert [epoch["loss"] for epoch in logs[0]["epochs"]] == [epoch["loss"] for epoch in logs[1]["epochs"]]
    assert not list(real.settings.checkpoint_dir.rglob("*.checkpoint"))
    assert "epoch 1/2" in real.first.err and "resuming after epoch 1" in real.last.err  # the kernel's own lines
    assert "finished: 0 of 2" in real.first.out and "finished: 2 of 2" in real.last.out
    warnings = [line for line in (real.first.err + real.last.err).splitlines() if "warning" in line]
    assert all("no better than the class prior" in line for line in warnings)


def test_a_trial_trains_nothing_prints_one_table_and_is_not_repeated(real):
    assert real.after_trial == [] and "trying it" in real.trial.err and "trying it" not in real.first.err
    assert "with windows of the training EEGs" in real.trial.out
    for name in RECIPES:
        assert re.search(rf"(?m)^{name} +ok +16 +fp32 .* resumed +1 +0.00$", real.trial.out)
    assert next(call for call in real.calls if call[1] == "push")[-2:] == ["--timeout", "1800"]
    assert "rough guess" not in real.trial.out + real.first.out
    assert "Next: bihemi kaggle train" in real.trial.err and "--trial" not in real.trial.err.partition("Next")[2]


def test_a_recipe_that_fails_its_trial_is_in_the_table_and_is_tried_again(make_world):
    world = make_world([0])
    reports = edit_summary(world.outputs[0])["trials"]
    next(iter(reports.values())).update(trial=None, error="line: out of memory; use less")
    edit_summary(world.outputs[0], trials=reports)
    result = world.train("--trial", ok=False)
    assert re.search(r"line +FAILED", result.out) and "out of memory" in errors(result)[0]
    world.train("--dry-run")
    jobs = json.loads((world.records / "bundle/manifest.json").read_text())["jobs"]
    assert [bool(job["trial"]) for job in jobs] == [False, True]


def test_an_interrupted_trial_does_not_use_up_the_run_that_follows(make_world):
    world = make_world([0], [1], faults={"kernels output": [*NO_OUTPUT, None, *NO_OUTPUT]})
    world.train("--trial", ok=False)
    world.train(ok=False)
    assert "no trial was started" in errors(world.train("--trial", ok=False))[0]
    assert world.n_runs == 2


def test_a_run_with_work_left_says_what_can_be_submitted_and_that_works(make_world):
    world = make_world([1, 3])
    out = world.train().out
    assert "You can submit now: image (1 of 1 members)" in out
    blend, push, submit = (shlex.split(line)[1:] for line in out.splitlines() if line.startswith("  bihemi"))
    assert "the blend leaves out line, which has no finished member" in world.cli(*blend).err
    assert "the bundle leaves out line" in world.cli(*push, "--dry-run").err
    assert submit[:2] == ["kaggle", "submit"] and "--recipe" not in blend + push


def test_without_quota_it_says_that_submitting_must_wait(make_world):
    world = make_world([1, 3])
    world.train()
    world.set(hours=0)
    out = world.train(ok=False).out
    assert "You can submit once Kaggle's quota is renewed" in out and "submit now" not in out
    hint = world.train(recipes=["image"]).err
    assert "kaggle push --settings" in hint and "once the quota is" in hint


def test_every_run_records_its_versions(real):
    runs = records.RunRecords(real.settings).history.values()
    assert {(run["versions"]["python"], run["versions"]["timm"]) for run in runs} == {
        (platform.python_version(), timm.__version__)
    }
    assert f"python {platform.python_version()}, torch " in real.trial.out


def test_a_run_of_an_earlier_release_is_fetched(make_world):
    world = make_world([2, 3], faults={"kernels output": NO_OUTPUT})
    world.train(ok=False)
    for file, drop in (
        (world.home / "bihemi-training-1" / SUMMARY_FILE, lambda stored: stored.pop("versions")),
        (world.records / "open-run.json", lambda stored: stored["run"].pop("work_hours")),
    ):
        stored = json.loads(file.read_text())
        drop(stored)
        file.write_text(json.dumps(stored))
    world.train()
    assert (world.n_runs, world.members) == (1, ["image", "line"])


def fail_the_trial_of_line(world, real):
    """Make the first output report that the recipe `line` failed its trial."""
    (group,) = (path.name for path in real.settings.model_dir.glob("line-*"))
    edit_summary(world.outputs[0], trials={group: {"key": "x", "trial": None, "error": "line: out of memory"}})


def test_a_recipe_that_is_passed_over_is_a_warning_and_gets_no_run_of_its_own(make_world, real):
    world = make_world([3], [2])
    fail_the_trial_of_line(world, real)
    result = world.train("--runs", 3)
    assert re.search(r"warning: line-\w+ was passed over.* out of memory", result.err) and not errors(result)
    assert "Next: bihemi blend" in result.err
    assert (world.n_runs, world.members) == (1, ["image"])
    world.train()
    assert world.members == ["image", "line"]


def test_a_run_whose_every_recipe_is_passed_over_has_failed(make_world, real):
    world = make_world([3])
    fail_the_trial_of_line(world, real)
    edit_summary(world.outputs[0], jobs={})
    assert "out of memory" in errors(world.train(recipes=["line"], ok=False))[0]


def test_an_edited_recipe_is_warned_of_before_the_upload(make_world, real):
    world = make_world(faults={"datasets create": [BROKEN] * 2})
    shutil.copytree(real.settings.model_dir, world.settings.model_dir)
    for harmless in ("--seeds=0,1", "--set=test_precision=fp32"):  # the second takes the weights that there are
        assert "leaves behind" not in world.train(harmless, "--dry-run").err
    (world.folder / "line.toml").write_text(RECIPES["line"] + "learning_rate = 0.002\n")
    (earlier,) = world.settings.model_dir.glob("line-*")
    for words in ([], ["--trial"]):
        err = world.train(*words, ok=False).err
        assert err.count("leaves behind") == 1 and f"1 finished member in {earlier}" in err


def test_the_blend_is_told_which_version_of_a_recipe_to_take(make_world, real):
    world = make_world()
    shutil.copytree(real.settings.model_dir, world.settings.model_dir)
    image, line = sorted(world.settings.model_dir.iterdir())
    shutil.copytree(line, line.with_name("line-000000"))
    assert f"bihemi blend --recipe {image.name} --recipe {line.name} --" in world.train(recipes=["line"]).err


def test_settings_without_recipes_get_a_warning(make_world, monkeypatch):
    monkeypatch.setattr("bihemi.hms.recipe.UNLISTED_ENSEMBLE", ("eeg1d-small",))
    world = make_world(faults={"datasets create": [BROKEN]})
    assert re.search(r"warning: .* has no RECIPES.*vipeegnet", world.run("kaggle", "train", ok=False).err)
    assert "RECIPES" not in world.train("--dry-run", recipes=["line"]).err


def test_a_long_wait_says_once_what_it_cannot_get_and_now_and_then_when_it_should_end(make_world):
    statuses = [None, None, status("QUEUED"), *[status("RUNNING"), BROKEN] * 14]
    world = make_world([2, 3], faults={"kernels status": statuses, "kernels logs": [BROKEN] * 99})
    err = world.train("--hours", 5).err
    assert err.count("the kernel's log cannot be had") == err.count("the kernel's status cannot be had") == 1
    assert "queued; if it starts now, it should end at about" in err
    hours = [float(each) for each in re.findall(r"still waiting for run .* \(in ([\d.]+) hours\) at the latest", err)]
    assert hours == pytest.approx([4.9, 4.4, 3.9], abs=0.11)


def test_a_bundle_whose_push_was_refused_is_not_uploaded_again(make_world):
    world = make_world([2, 3], faults={"kernels push": [["Kernel push error: two GPU kernels are running", 0]] * 2})
    world.train(ok=False)
    world.train("--hours", 5, ok=False)  # which the kernel reads from the bundle
    assert "not uploaded again" in world.train("--hours", 5).err
    assert (world.state["datasets"], world.members) == ({"bihemi-training-jobs": 2}, ["image", "line"])


def test_the_rest_of_the_way_needs_no_training_eeg(real, make_world):
    world = make_world()
    shutil.copytree(real.settings.model_dir, world.settings.model_dir)
    assert not (world.settings.raw_data_dir / "train_eegs").exists()
    result = world.train()
    assert "finished: 2 of 2" in result.out and not world.calls
    assert re.search(r"Next: bihemi blend --settings .*\.json\"?, then bihemi kaggle push", result.err)
    world.run("blend")
    world.run("report")
    page = (world.settings.logs_dir / "report.html").read_text()
    assert "traces are left out" in page and "Bipolar traces" not in page and "<th>Predicted</th>" in page
    world.set(replays=[str(world.settings.submission_dir / "rehearsal/working")])  # which push runs first
    assert "wrote a valid submission.csv" in world.run("kaggle", "push").out
    assert json.loads((world.settings.submission_dir / "pushed.json").read_text())["versions"]["torch"]
    assert "public 0.31" in world.run("kaggle", "submit").out
    assert "bihemi kaggle train" in errors(world.run("train", *world.grid(), "--seeds", 5, ok=False))[0]


def test_it_ends_with_the_hours_used_and_the_hours_to_come(make_world):
    world = make_world([1])
    ((name, job),) = edit_summary(world.outputs[0])["jobs"].items()
    edit_summary(world.outputs[0], seconds=9000, devices=["cuda:0", "cuda:1"], jobs={name: job | {"seconds": 7200}})
    out = world.train("--seeds", "0,1,2").out
    assert "2.50 by this call, 2.50 in all" in out
    hours = float(re.search(r"line-\w+ +0 +3 +5 +([\d.]+) +measured", out)[1])
    assert 10 < hours < 12  # five epochs of two hours, and three out-of-fold passes
    assert float(re.search(r"the rest: about ([\d.]+) hours", out)[1]) == pytest.approx(hours / 2, abs=0.01)
    assert re.search(r"image-\w+ .* rough guess", out) and "30.0 GPU hours are left" in out


class Killed(BaseException):
    """It stands for a kill, so no handler of errors catches it."""


def test_a_kill_at_any_step_loses_nothing_and_starts_no_second_run(make_world, real, monkeypatch):
    """Just after each call to Kaggle, each write of a record, and each file that lands."""
    countdown = [0]

    def killing_after(function):
        def step(*arguments, **options):
            result = function(*arguments, **options)
            countdown[0] -= 1
            if not countdown[0]:
                raise Killed
            return result

        return step

    patch_inside(monkeypatch, command, "subprocess", Popen=killing_after(without_a_process))
    patch_inside(monkeypatch, results, "shutil", copyfile=killing_after(shutil.copyfile))
    monkeypatch.setattr(records, "write_json", killing_after(records.write_json))
    for step in itertools.count(1):
        world = make_world([2])
        countdown[0] = step
        try:
            world.train(recipes=["line"])
            break
        except Killed:
            world.train(recipes=["line"])
        assert (world.n_runs, world.members) == (1, ["line"]), step
        assert weights_by_member(world.settings.model_dir).items() <= weights_by_member(real.local.model_dir).items()
        assert not (world.records / "open-run.json").exists()
    assert step > 18


def test_a_real_kill_between_the_push_and_its_record(make_world):
    world = make_world([1], faults={"kernels push": [["KILL", 0, "acted"]]})
    with start("kaggle", "train", *world.grid(["line"]), "--settings", world.settings.file) as process:
        assert process.wait() == -9, process.stdout.read()
    for trouble, said in ((BROKEN, "500"), (EXPIRED, "kaggle auth login")):
        world.set(faults={"kernels pull": [trouble] * 30})
        (line,) = errors(world.train(recipes=["line"], ok=False))
        assert said in line and "it is safe" in line
    world.set(faults={})
    assert "fetched its checkpoint" in world.train(recipes=["line"]).err
    assert world.n_runs == 1


@pytest.mark.parametrize("arrived", [True, False])
def test_a_push_that_gets_no_answer_is_looked_up(make_world, arrived):
    fault = [*BROKEN, "acted"] if arrived else BROKEN
    world = make_world([2, 3], faults={"kernels push": [fault]})
    if not arrived:
        assert "no run was started" in errors(world.train(ok=False))[0]
    world.train()
    assert (world.n_runs, world.members) == (1, ["image", "line"])


def test_an_interrupted_call_keeps_to_its_allowance(make_world):
    world = make_world([1], [2], [3], faults={"kernels output": [None, *NO_OUTPUT]})
    assert "run is safe" in errors(world.train("--runs", 2, ok=False))[0]
    world.train("--runs", 2)
    assert (world.n_runs, world.members) == (2, ["line"])


@pytest.mark.parametrize("ended", [False, True])
def test_a_run_whose_record_is_lost_is_taken_up(make_world, ended):
    n_answered = 3 if ended else 2
    world = make_world([1], faults={"kernels status": [None] * n_answered + [DENIED] * 99})
    world.set(faults=world.state["faults"] | {"kernels output": [BROKEN]})
    world.train(ok=False)
    shutil.rmtree(world.records)
    world.set(faults={})
    assert "fetched its checkpoint" in world.train(recipes=RECIPES if ended else ["line"]).err
    assert world.n_runs == 1


def test_a_series_that_is_stopped_between_runs_keeps_to_its_allowance(make_world):
    world = make_world([1], [2], [3], faults={"datasets version": [EXPIRED]})
    assert "kaggle auth login" in errors(world.train("--runs", 2, ok=False))[0]
    assert "after 1 of its 2 runs" in world.train("--runs", 2).err
    assert (world.n_runs, world.members) == (2, ["line"])
    assert "earlier call" not in world.train("--runs", 2).err
    assert world.members == ["image", "line"]


@pytest.mark.parametrize("lost", ["open-run.json", ""])
def test_a_run_without_a_record_lands_whole_though_the_status_fails(make_world, lost):
    world = make_world([2, 3], faults={"kernels status": [None, None] + [DENIED] * 99})
    assert str(world.records / "open-run.json") in errors(world.train(ok=False))[0]
    if lost:
        (world.records / lost).unlink()
    else:
        shutil.rmtree(world.records)
    world.set(faults={"kernels status": [BROKEN] * 2, "kernels pull": [BROKEN]})
    assert "no run was started" in errors(world.train(recipes=["line"], ok=False))[0]
    world.train(recipes=["line"])
    assert (world.n_runs, world.members) == (1, ["image", "line"])


def test_a_jobs_name_cannot_lead_out_of_the_folders(make_world):
    world = make_world([2])
    (job,) = edit_summary(world.outputs[0])["jobs"].values()
    edit_summary(world.outputs[0], jobs={"../line-1a/fold1-seed0": job})
    assert "not the name of a member" in errors(world.train(ok=False))[0]
    assert not list(world.folder.rglob("line-1a"))


def test_the_history_is_read_anew_once_the_lock_is_held(project):
    settings = project()
    ours = records.RunRecords(settings)
    before = ours.history
    other = records.RunRecords(settings)
    with other.locked():
        other.open(records.OpenRun("a-1", "someone/kernel", allowed=1, number=1, pushed_at=0, started=True))
    with ours.locked():
        assert (before, list(ours.history)) == ({}, ["a-1"])


def test_a_second_command_is_refused_while_one_is_at_work(make_world):
    world = make_world()
    with records.RunRecords(world.settings).locked():
        assert "another `bihemi kaggle train`" in errors(world.train(ok=False))[0]
    assert not world.calls


def test_an_expired_login_is_waited_out_and_then_taken_up(make_world):
    world = make_world(
        [1], [2, 3], faults={"kernels status": [None, None, DENIED, EXPIRED], "kernels output": [DENIED]}
    )
    assert "refuses your login" in world.train().err
    world.set(faults={"kernels status": [None, None] + [DENIED] * 99})
    (line,) = errors(world.train(ok=False))
    assert "kaggle auth login" in line and "run is safe" in line
    world.set(faults={})
    world.train("--set", "learning_rate=0.5")  # what was paid for lands, whatever is asked for now
    assert (world.n_runs, world.members) == (2, ["image", "line"])


@pytest.mark.parametrize(
    ("state", "reason"),
    [
        ({"hours": 0.5}, "0.5 GPU hours are left this week, until 2031-01-04"),
        ({"faults": {"kernels push": [["Kernel push error: Maximum weekly GPU quota reached.", 0]]}}, "Maximum weekly"),
        ({"faults": {"kernels push": [EXPIRED]}}, "kaggle auth login"),
        ({"faults": {"datasets version": [["Dataset version creation error: full", 0]]}}, "error: full"),
    ],
)
def test_a_refused_run_gets_kaggles_reason_and_keeps_the_checkpoint(make_world, state, reason):
    world = make_world([1], [2, 3])
    world.train()
    world.set(**state)
    result = world.train("--runs", 3, ok=False)
    assert reason in errors(result)[0] and "finished: 0 of 2" in result.out
    assert [epochs_in(path) for path in world.settings.checkpoint_dir.rglob("*.checkpoint")] == [1]
    assert world.n_runs == 1 and not (world.records / "open-run.json").exists()


def test_a_run_is_held_to_the_quota_and_leaves_a_push_its_minutes(make_world):
    world = make_world([1], hours=3)
    world.train()
    assert next(call for call in world.calls if call[1] == "push")[-2:] == ["--timeout", "9900"]
    assert 2.25 < json.loads((world.records / "bundle/manifest.json").read_text())["hours"] < 2.5


@pytest.mark.parametrize("kept", [[], [2]])
def test_a_kernel_error_gets_its_reason_and_what_was_kept_lands(make_world, kept):
    failing = [None, None] + [[*status("ERROR", "It tried to allocate more memory"), "acted"]] * 9
    world = make_world(kept, [2, 3], faults={"kernels status": failing})
    if kept:
        edit_summary(world.outputs[0], ended=False)
    (world.outputs[0] / "bihemi-training.log").write_text(json.dumps([{"data": "MemoryError: no more\n"}]))
    result = world.train("--runs", 3, ok=False)
    lines = errors(result)
    assert ("not counting 1 of 1 runs" in result.out) == (not kept)
    assert "allocate more memory; MemoryError: no more" in lines[0]
    assert str(next(world.settings.logs_dir.glob("kaggle/*.log"))) in lines[1]
    assert (world.n_runs, world.members) == (1, ["line"] if kept else [])
    world.set(faults={})
    world.train()
    assert (world.n_runs, world.members) == (2, ["image", "line"])


def test_a_failed_job_stops_further_runs_while_the_others_land(make_world):
    world = make_world([1, 3])
    jobs = edit_summary(world.outputs[0])["jobs"]
    next(iter(jobs.values()))["error"] = "line: the loss is not finite"
    edit_summary(world.outputs[0], jobs=jobs)
    assert "not finite" in errors(world.train("--runs", 3, ok=False))[0]
    assert (world.n_runs, world.members) == (1, ["image"])


def test_a_run_without_progress_is_not_repeated(make_world):
    world = make_world([1])
    edit_summary(world.outputs[0], jobs={})
    assert "not one epoch" in errors(world.train("--runs", 3, ok=False))[0]
    assert world.n_runs == 1


@pytest.mark.parametrize("victim", ["*line*.member", "*line*.oof", SUMMARY_FILE, "_output_.zip"])
def test_a_truncated_output_is_fetched_again(make_world, victim):
    world = make_world([2, 3], faults={"kernels output": NO_OUTPUT})
    world.train(ok=False)
    output = world.home / "bihemi-training-1"
    if victim.endswith(".zip"):
        files = list(output.iterdir())
        with zipfile.ZipFile(output / victim, "w") as archive:
            for path in files:
                archive.write(path, path.name)
                path.unlink()
    file = next(output.glob(victim))
    whole = file.read_bytes()
    file.write_bytes(whole[:-30])
    (line,) = errors(world.train(ok=False))
    assert "damaged" in line and file.name in line and "run is safe" in line
    assert world.members == (["image"] if "line" in victim else [])
    file.write_bytes(whole)
    world.train()
    assert (world.n_runs, world.members) == (1, ["image", "line"])


def test_the_last_runs_status_and_output_are_not_taken_for_this_ones(make_world):
    world = make_world([1], [2, 3], faults={"kernels output": [None, *NO_OUTPUT]})
    world.train("--runs", 2, ok=False)
    (world.home / "bihemi-training-2").rename(world.home / "late")
    shutil.copytree(world.home / "bihemi-training-1", world.home / "bihemi-training-2")
    assert "has no bihemi-run.json of run" in errors(world.train(ok=False))[0]
    shutil.rmtree(world.home / "bihemi-training-2")
    (world.home / "late").rename(world.home / "bihemi-training-2")
    world.train()
    assert (world.n_runs, world.members) == (2, ["image", "line"])


@pytest.mark.parametrize("trouble", [BROKEN, ["404 Client Error: Not Found", 1]])
def test_the_output_is_found_while_the_status_is_out_of_order(make_world, trouble):
    world = make_world([2, 3], faults={"kernels status": [trouble] * 99})
    world.train()
    assert (world.n_runs, world.members) == (1, ["image", "line"])


@pytest.mark.parametrize("seen_before", ["ERROR", "COMPLETE"])
def test_a_version_that_is_not_known_yet_is_not_given_up_for_the_last_runs_end(make_world, seen_before):
    world = make_world([1], [2, 3])
    world.train()
    kernels = world.state["kernels"]
    kernels["bihemi-training"][0]["statuses"] = [seen_before]
    world.set(kernels=kernels, late=3 * 20)
    assert "error" not in world.train().err
    assert (world.n_runs, world.members) == (2, ["image", "line"])


@pytest.mark.parametrize("kept", [[1], []])
def test_a_kernel_that_is_shown_as_running_for_ever_is_over_past_its_limit(make_world, kept):
    world = make_world(kept, [2, 3], faults={"kernels status": [None, None] + [status("RUNNING")] * 999})
    result = world.train("--hours", 0.5, ok=bool(kept))
    assert ("fetched its checkpoint" if kept else "past its limit") in result.err
    assert polling.time.monotonic() < 2.5 * 3600
    world.train("--hours", 0.5)  # though the last one is still shown as running
    assert (world.n_runs, world.members) == (2, ["image", "line"])


def test_a_deleted_datasets_name_is_replaced_by_a_setting(make_world):
    world = make_world([2, 3], deleted=["bihemi-training-jobs"])
    assert '"KAGGLE_PREFIX": "bihemi-2"' in errors(world.train(ok=False))[0]
    world.settings.file.write_text(json.dumps(json.loads(world.settings.file.read_text()) | {"KAGGLE_PREFIX": "Two"}))
    world.train()
    assert (list(world.state["datasets"]), list(world.state["kernels"])) == (["two-training-jobs"], ["two-training"])
    assert 'DATASET = "two-training-jobs"' in world.state["kernels"]["two-training"][0]["script"]
    assert world.members == ["image", "line"]


@pytest.mark.slow
def test_a_training_bundle_of_any_size_is_uploaded_and_run(make_world, real):
    world = make_world()
    seeds = range(52)
    options = ("--seeds", ",".join(map(str, seeds)))
    world.train(*options, "--dry-run", recipes=["line"])
    jobs = json.loads((world.records / "bundle/manifest.json").read_text())["jobs"]
    for job in jobs:
        target = world.settings.checkpoint_dir / f"{job['name']}.checkpoint"
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(next(real.home.glob("bihemi-training-1/*.checkpoint")), target)
    assert "resuming after epoch 1" in world.train(*options, *INSTANT, recipes=["line"]).err
    assert len(list(world.home.glob("input/datasets/*/*/*"))) == 50
    assert world.members == ["line"]


def test_local_training_finishes_a_remote_checkpoint_and_is_not_undone(make_world, real, simulated):
    world = make_world([1], [1, 3], faults={"kernels output": [None, *NO_OUTPUT]})
    world.train("--runs", 2, ok=False)
    (world.settings.raw_data_dir / "train_eegs").symlink_to(simulated / "train_eegs")
    assert "resuming after epoch 1" in world.run("train", *world.grid(["line"])).err
    world.train()
    assert weights_by_member(world.settings.model_dir) == weights_by_member(real.local.model_dir)
    assert not list(world.settings.checkpoint_dir.rglob("*.checkpoint"))


@pytest.mark.slow
def test_the_kernel_trains_on_the_laptops_labels_and_mends_a_lost_table(make_world, simulated):
    world = make_world()
    table = world.settings.raw_data_dir / "train.csv"
    table.write_text("\n".join(table.read_text().splitlines()[:-3]))
    eegs = world.settings.raw_data_dir / "train_eegs"
    eegs.symlink_to(simulated / "train_eegs")
    world.run("train", *world.grid(["line"]))
    eegs.unlink()
    (member,) = find_members(world.settings.model_dir)
    expected = read_parquet(member.oof_path)
    member.oof_path.unlink()
    assert "your train.csv was used" in world.train(recipes=["line"]).err
    assert read_parquet(member.oof_path).equals(expected)
    err = world.train("--set", "test_precision=fp32", recipes=["line"]).err  # which needs no training either
    assert "only its out-of-fold table" in err and "epoch 1" not in err and world.members == ["line", "line"]

    header, row, *rest = table.read_text().splitlines()
    table.write_text("\n".join([header, "77," + row.partition(",")[2], *rest]))
    assert "EEGs that the competition lacks (77)" in errors(world.train(recipes=["line"], ok=False))[0]


def test_on_kaggle_the_kernel_refuses_to_train_without_a_gpu(make_world):
    world = make_world()
    world.train("--dry-run", recipes=["line"])
    script = world.records / "kernel/training.py"
    script.write_text(script.read_text().replace("os.environ.get(", "os.environ.pop("))
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
        for words in (["datasets", "create", "-p", world.records / "bundle"], ["kernels", "push", "-p", script.parent]):
            subprocess.run([sys.executable, world.home / "kaggle", *words], check=True)
    assert "no working GPU" in errors(world.train(recipes=["line"], ok=False))[0]
    assert world.n_runs == 1  # pushed by hand, and taken up


@pytest.fixture
def pushing(make_world, real, monkeypatch):
    """Return a world with members, whose first push has succeeded. The rehearsal has its own tests."""
    monkeypatch.setattr("bihemi.cli.kaggle._rehearse", lambda *arguments: None)
    world = make_world([], [])
    shutil.copytree(real.settings.model_dir, world.settings.model_dir)
    for output in world.outputs:
        (output / "submission.csv").write_text(",".join(COLUMNS) + "\n1,1,0,0,0,0,0\n")
        (output / SUMMARY_FILE).write_text(json.dumps({"left_out": [], "devices": ["cuda:0"]}))
    world.run("kaggle", "push")
    return world


@pytest.mark.parametrize("late", [0, 30])
def test_push_does_not_take_the_last_versions_success_for_its_own(pushing, late):
    pushing.set(late=late, replays=[])  # so the kernel really runs, and fails for want of a competition
    shutil.rmtree(pushing.home / "input/competitions")
    assert "ERROR" in errors(pushing.run("kaggle", "push", ok=False))[0]
    assert "no kernel has been pushed" in errors(pushing.run("kaggle", "submit", ok=False))[0]


def test_push_finds_the_output_of_a_kernel_that_is_shown_as_running_for_ever(pushing):
    pushing.set(faults={"kernels status": [status("RUNNING")] * 99})
    assert "version 2 ran" in pushing.run("kaggle", "push").out


@pytest.mark.parametrize("change", [None, "bundle", "version", "deleted", "owner", "prefix", "receipt", "failed run"])
def test_push_uploads_only_what_kaggle_does_not_hold(pushing, change):
    settings = json.loads(pushing.settings.file.read_text())
    settings |= {"owner": {"KAGGLE_USERNAME": "other"}, "prefix": {"KAGGLE_PREFIX": "two"}}.get(change, {})
    pushing.settings.file.write_text(json.dumps(settings))
    held = {"bihemi-members": 2 if change == "version" else 1, "two-members": 1}
    pushing.set(datasets={} if change == "deleted" else held, replays=[str(pushing.outputs[1])] * 2)
    if change == "receipt":
        (pushing.settings.submission_dir / "uploaded.json").write_text("{")
    if change == "failed run":  # as when the dataset was made anew, and came to the same version number
        pushing.set(faults={"kernels status": [status("ERROR")]})
        pushing.run("kaggle", "push", ok=False)
    options = ["--hours", 8] if change == "bundle" else []
    assert "ran on Kaggle" in pushing.run("kaggle", "push", *options).out
    assert sum(call[1] in ("create", "version") for call in pushing.calls) == (2 if change else 1)


def test_a_bundle_of_many_members_is_uploaded_and_opens_whole(pushing):
    member = next(each for each in find_members(pushing.settings.model_dir) if each.recipe.name == "line")
    network = member.load()
    for seed in range(1, 50):
        network.head.mlp[-1].bias.data[0] += 0.1
        replace(member, seed=seed, path=member.path.with_stem(f"fold1-seed{seed}")).save(network)
    pushing.run("kaggle", "push")
    uploaded = pushing.home / "input/datasets/someone/bihemi-members"
    assert len(list(uploaded.iterdir())) == 50
    packed = select_ensemble(uploaded)
    loose = select_ensemble(pushing.settings.model_dir)
    assert [each.path.read_bytes() for each in packed.members] == [each.path.read_bytes() for each in loose.members]
    assert len(packed.members) == 51


def test_a_dry_run_prints_the_commands_and_runs_none(make_world, monkeypatch):
    monkeypatch.setenv("KAGGLE_KEY", "s3cr3t-k3y")
    world = make_world([1])
    listed = re.findall(
        r"(?m)^# (\w+), fold 1, seed (\d): about [\d.]+ hours", world.train("--dry-run", "--seeds=0,1").out
    )
    assert listed == [("line", "0"), ("image", "0"), ("line", "1"), ("image", "1")]
    printed = [shlex.split(line, comments=True)[1:] for line in world.train("--dry-run").out.splitlines()]
    assert not world.calls
    assert not any(b"s3cr3t" in path.read_bytes() for path in world.records.glob("*/*"))
    assert {path.suffix for path in (world.records / "bundle").iterdir()} == {".json", ".bin"}
    world.train()
    ran = [[word.removesuffix("/1") for word in call] for call in world.calls if call[1] != "pull"]
    assert [call for call in ran if call not in printed] == []
    for hours in (0, 12, "nan"):
        assert "--hours" in errors(world.train("--hours", hours, ok=False))[0]
