"""download, push and submit against a fake `kaggle` executable."""

import json
import re
import shlex
import shutil
import zipfile
from types import SimpleNamespace

import pytest

from bihemi.delivery.names import COMPETITION
from bihemi.hms.prediction.submission import COLUMNS
from tests.delivery.fakes import install
from tests.helpers import errors

# Replays scripted replies, the last one for ever: [text, exit code, files to write into the -p folder].
FAKE = """
import json, pathlib, shutil, sys
home = pathlib.Path(__file__).parent
script, name = json.loads((home / "script.json").read_text()), " ".join(sys.argv[1:3])
with (home / "calls").open("a") as calls:
    print(json.dumps(sys.argv[1:]), file=calls)
text, code, *files = script[name].pop(0) if len(script[name]) > 1 else script[name][0]
(home / "script.json").write_text(json.dumps(script))
for file, content in (files[0] if files else {}).items():
    target = pathlib.Path(sys.argv[sys.argv.index("-p") + 1], file)
    target.parent.mkdir(exist_ok=True)
    shutil.copyfile(content, target) if file.endswith(".zip") else target.write_text(content)
print(text, file=sys.stderr if code else sys.stdout)
sys.exit(code)
"""
VALID = {"submission.csv": ",".join(COLUMNS) + "\n3911565283,1,0,0,0,0,0\n"}
FORBIDDEN = ["403 Client Error: Forbidden for url: x", 1]
BROKEN = ["500 Server Error: Internal Server Error", 1]
EXPIRED = ["Authentication required to call the Kaggle API.", 1]
DENIED = ["Cannot access kernel 'x' (Permission 'kernels.get' was denied).", 1]  # a 401, as `kernels` words it
PUSHED = "Kernel version 7 successfully pushed.  Please check progress at x"


def dataset(status, version):
    """Return the reply of `datasets status`, after a notice."""
    return ["Warning: an outdated version\n" + json.dumps({"status": status, "current_version_number": version}), 0]


def kernel(status):
    """Return the reply of `kernels status`."""
    return [f'someone/bihemi-inference has status "KernelWorkerStatus.{status}"', 0]


def quota(hours):
    """Return the reply of `quota`."""
    return [json.dumps([{"resource": "GPU", "remaining": f"{hours:.2f}h", "refreshAt": "2031-01-04"}]), 0]


def limits(today, remaining):
    """Return the reply of `competitions submission-limits`."""
    return [f"Submissions today: {today}\nLifetime submissions: 9\nRemaining today: {remaining}", 0]


GOOD = {
    "quota --format": [quota(30)],
    "competitions submission-limits": [BROKEN],
    "datasets status": [FORBIDDEN, dataset("ready", 1)],
    "datasets create": [["Your private Dataset is being created. Please check progress at x", 0]],
    "datasets version": [["Dataset version is being created. Please check progress at x", 0]],
    "kernels push": [[PUSHED, 0]],
    "kernels status": [kernel("COMPLETE")],
    "kernels output": [["", 0, VALID]],
    "competitions submit": [["Submission ref: 55\nSubmission scored. Public score: 0.31", 0]],
    "competitions submission": [["Status:  COMPLETE\nPublic Score:  0.31\nPrivate Score:  0.35", 0]],
}


@pytest.fixture
def fake(tmp_path, monkeypatch):
    """Install the fake command, and return functions that set its replies and list its calls."""
    home = install(tmp_path / "fake", FAKE, monkeypatch)

    def calls():
        return [json.loads(line) for line in (home / "calls").read_text().splitlines()]

    def replies(changes=None):
        (home / "script.json").write_text(json.dumps(GOOD | (changes or {})))

    replies()
    return SimpleNamespace(replies=replies, calls=calls, names=lambda: [" ".join(call[:2]) for call in calls()])


@pytest.fixture
def run(trained, cli, monkeypatch):
    """Return a function that runs `bihemi kaggle ...` without the rehearsal, which has its own tests."""
    settings = trained()
    monkeypatch.setattr("bihemi.cli.kaggle._rehearse", lambda *arguments: None)
    return lambda *words, ok=True: cli("kaggle", *words, "--settings", settings.file, ok=ok)


def test_push_waits_for_its_own_version_and_outlasts_failed_polls(fake, run):
    statuses = [
        BROKEN,
        dataset("blobs_received", 3),
        dataset("ready", 3),
        dataset("ready", 3),
        BROKEN,
        dataset("ready", 4),
    ]
    fake.replies(
        {"datasets status": statuses, "kernels status": [kernel("QUEUED"), BROKEN, BROKEN, kernel("COMPLETE")]}
    )
    assert "version 7" in run("push").out
    status = ["datasets status"] * 3
    assert fake.names() == [
        "quota --format",
        *status,
        "datasets version",
        *status,
        "kernels push",
        *["kernels status"] * 4,
        "kernels output",
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"datasets create": [["Dataset creation error: taken", 0]]}, "taken"),
        (
            {"datasets create": [['Dataset creation error: The requested slug "x" is already in use', 0]]},
            "KAGGLE_PREFIX",
        ),
        ({"kernels push": [BROKEN]}, "KAGGLE_PREFIX"),
        (
            {"datasets status": [dataset("ready", 1)], "datasets version": [["Dataset version creation error: no", 0]]},
            "error: no",
        ),
        ({"datasets status": [FORBIDDEN, dataset("failed", 1)]}, "could not process"),
        ({"datasets status": [dataset("ready", 1)]}, "not ready within 2 minutes"),
        ({"kernels push": [["Kernel push error: quota", 0]]}, "quota"),
        ({"kernels push": [[f"The following are not valid dataset sources: x\n{PUSHED}", 0]]}, "not valid dataset"),
        ({"kernels push": [[f"The following are not valid competition sources: x\n{PUSHED}", 0]]}, "accept the rules"),
        ({"kernels status": [kernel("ERROR")]}, "ERROR"),
        ({"kernels status": [kernel("CANCEL_ACKNOWLEDGED")]}, "CANCEL"),
        ({"kernels status": [BROKEN]}, "may still be running"),
        ({"kernels output": [["", 0]]}, "no submission.csv"),
        (
            {"kernels output": [["", 0, {"submission.csv": VALID["submission.csv"].replace(",1,", ",0.9,")}]]},
            "sum to 1",
        ),
        ({"kernels output": [["", 0, VALID | {"bihemi-run.json": '{"bundle": "abc"}'}]]}, "older bundle"),
        ({"datasets status": [EXPIRED]}, "kaggle auth login"),
    ],
)
def test_a_failed_push_is_an_error_and_cannot_be_submitted(fake, run, changes, message):
    fake.replies(changes)
    (line,) = errors(run("push", "--wait-minutes", 2, ok=False))
    assert message in line
    assert "no kernel has been pushed" in errors(run("submit", ok=False))[0]
    assert "competitions submit" not in fake.names()
    assert len(fake.names()) < 20


def test_a_failed_rehearsal_uploads_nothing(fake, trained, cli):
    settings = trained(copy=True)
    shutil.rmtree(settings.raw_data_dir / "test_eegs")
    result = cli("kaggle", "push", "--recipe", "eeg1d-small", "--settings", settings.file, ok=False)
    assert "no row was predicted" in errors(result)[0]
    assert fake.names() == ["quota --format"]


def test_without_quota_push_neither_rehearses_nor_uploads(fake, run, monkeypatch):
    run("push")
    monkeypatch.setattr("bihemi.cli.kaggle._rehearse", lambda *arguments: pytest.fail("it rehearsed"))
    fake.replies({"quota --format": [quota(0)]})
    before = fake.names()
    (line,) = errors(run("push", ok=False))
    assert "quota is used up" in line and "2031-01-04" in line and "still sends version 7" in line
    assert fake.names() == [*before, "quota --format"]


def test_push_goes_on_if_kaggle_does_not_tell_the_quota(fake, run):
    fake.replies({"quota --format": [BROKEN]})
    assert "version 7 ran" in run("push").out


@pytest.mark.parametrize(
    ("changes", "started"),
    [
        ({"kernels push": [["Kernel push error: Maximum weekly GPU quota reached.", 0]]}, False),
        ({"datasets version": [BROKEN]}, False),
        ({"kernels push": [[f"The following are not valid dataset sources: x\n{PUSHED}", 0]]}, True),
        ({"kernels status": [kernel("ERROR")]}, True),
    ],
)
def test_the_last_good_push_stands_until_a_new_kernel_starts(fake, run, changes, started):
    run("push")
    fake.replies({"datasets status": [dataset("ready", 1), dataset("ready", 2)]} | changes)
    assert ("still sends version 7" in errors(run("push", "--hours", 8, ok=False))[0]) != started
    said = run("submit", ok=not started).err
    assert ("no kernel has been pushed" if started else "the bundle here has changed since version 7") in said


@pytest.mark.parametrize("advice", ["\n\nYou don't have access to this resource.\nIf this is a competition, ...", ""])
def test_an_error_without_a_number_is_known_by_its_words(fake, run, advice):
    absent = [("No." if advice else "Permission 'datasets.get' was denied") + advice, 1]
    fake.replies({"datasets status": [absent, dataset("ready", 1)]})
    run("push")
    assert fake.names()[1:3] == ["datasets status", "datasets create"]


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (["The slug is odd", 1], "The slug is odd; so it is not known whether the dataset exists"),
        (["Oops\n\nThis is a problem on Kaggle's side, not with your command.", 1], "Oops; the dataset was not ready"),
    ],
)
def test_only_an_error_that_may_pass_is_waited_out(fake, run, reply, message):
    fake.replies({"datasets status": [reply]})
    result = run("push", "--wait-minutes", 20, ok=False)
    assert message in errors(result)[0]
    assert result.err.count("the dataset's status cannot be had") == 1


def test_push_and_submit_say_once_what_they_cannot_get_and_when_they_should_end(fake, run):
    fake.replies(
        {
            "kernels status": [*[BROKEN] * 12, kernel("COMPLETE")],
            "competitions submit": [["Submission ref: 55\n" + BROKEN[0], 1]],
            "competitions submission": [*[BROKEN] * 16, *GOOD["competitions submission"]],
        }
    )
    pushed = run("push").err
    submitted = run("submit").err
    assert pushed.count("status cannot be had") == submitted.count("status cannot be had") == 1
    assert re.search(r"still waiting for version 7.* until \w+ \d\d:\d\d", pushed)
    assert len(re.findall(r"should end by \w+ \d\d:\d\d", submitted)) == 2


def test_submit_spends_one_submission_per_version(fake, run):
    run("push")
    for _ in range(2):
        out = run("submit", "--message", "a b; $(c)").out
        assert "public 0.31, private 0.35" in out
        assert "local validation: " in out
    wanted = ["-k", "someone/bihemi-inference", "-v", "7", "-f", "submission.csv", "-m", "a b; $(c)", "--wait"]
    assert [call[3:] for call in fake.calls() if call[1] == "submit"] == [wanted]
    run("submit", "--again")
    assert fake.names().count("competitions submit") == 2


def test_a_broken_wait_is_taken_up_without_submitting_again(fake, run):
    polls = [BROKEN, ["Status: PENDING", 0], *GOOD["competitions submission"]]
    fake.replies({"competitions submit": [["Submission ref: 55\n" + BROKEN[0], 1]], "competitions submission": polls})
    assert "public 0.31" in run("submit", "--version", 3).out
    assert fake.names() == ["competitions submit"] + 3 * ["competitions submission"]


def test_a_login_that_expires_during_a_wait_is_a_failed_poll(fake, run):
    fake.replies(
        {
            "datasets status": [FORBIDDEN, EXPIRED, dataset("ready", 1)],
            "kernels status": [kernel("RUNNING"), EXPIRED, DENIED, kernel("COMPLETE")],
            "kernels output": [EXPIRED, *GOOD["kernels output"]],
            "competitions submit": [["Submission ref: 55\n" + EXPIRED[0], 1]],
            "competitions submission": [EXPIRED, ["Status: COMPLETE\nPublic Score: 0.31", 0], EXPIRED],
        }
    )
    pushed = run("push")
    submitted = run("submit")
    assert "version 7 ran" in pushed.out
    assert "public 0.31" in submitted.out
    assert "refuses your login" in pushed.err and "refuses your login" in submitted.err
    assert fake.names().count("kernels push") == fake.names().count("competitions submit") == 1


def test_a_login_that_stays_expired_ends_the_wait_with_what_is_safe(fake, run):
    fake.replies({"kernels status": [DENIED]})
    (line,) = errors(run("push", ok=False))
    assert "kaggle auth login" in line and "run is safe" in line and "submit --version 7" in line
    fake.replies(
        {"competitions submit": [["Submission ref: 55\n" + EXPIRED[0], 1]], "competitions submission": [EXPIRED]}
    )
    (line,) = errors(run("submit", "--version", 7, ok=False))
    assert "kaggle auth login" in line and "submission is safe" in line
    fake.replies()
    assert "public 0.31" in run("submit").out
    assert fake.names().count("competitions submit") == 1


UNSCORED = "Status:  COMPLETE\nError:  Submission Scoring\nError\nPublic Score:\nDescription:  public score: 0.3 before"


@pytest.mark.parametrize(
    ("reply", "details", "reason"),
    [
        (["Submission scored. Public score: (not published)", 0], [UNSCORED, 0], "is: Submission Scoring Error (see"),
        (["Submission scored. Public score: (not published)", 0], BROKEN, "Kaggle gives no reason"),
        (["Submission 55 failed to score.\n  Error: Notebook Timeout", 1], BROKEN, "is: Notebook Timeout"),
        (BROKEN, [UNSCORED, 0], "is: Submission Scoring Error (see"),
        (BROKEN, ["Status:  ERROR\nError:  Out of memory\nPublic Score:", 0], "is: Out of memory (see"),
    ],
)
def test_a_submission_without_a_score_gets_kaggles_reason(fake, run, reply, details, reason):
    sent = ["Submission ref: 55\n" + reply[0], reply[1]]
    fake.replies({"competitions submit": [sent], "competitions submission": [details]})
    (line,) = errors(run("submit", "--version", 3, ok=False))
    assert "without a score" in line and reason in line


@pytest.mark.parametrize(
    ("reply", "left", "said", "unsaid"),
    [
        (["400 Client Error: Bad Request", 1], limits(1, 4), "no late submission", "used up"),
        (FORBIDDEN, limits(0, 0), "accept the rules", "may have arrived"),
        (FORBIDDEN, limits(5, 0), "used up, so try again tomorrow", "accept the rules"),
        (["Closed", 1], BROKEN, "Closed; it may have arrived", "tomorrow"),
        (["", 0], BROKEN, "submissions page", "tomorrow"),
    ],
)
def test_a_refused_submission_gets_its_likely_causes_and_the_page(fake, run, reply, left, said, unsaid):
    fake.replies({"competitions submit": [reply], "competitions submission-limits": [left]})
    (line,) = errors(run("submit", "--version", 3, ok=False))
    assert said in line and unsaid not in line
    assert "by hand, open version 3 at https://www.kaggle.com/code/someone/bihemi-inference" in line


def test_a_submission_without_a_login_says_so(fake, run):
    fake.replies({"competitions submit": [EXPIRED]})
    assert "no valid credentials" in errors(run("submit", "--version", 3, ok=False))[0]


def test_dry_runs_print_what_would_run_and_run_nothing(fake, run):
    printed = [shlex.split(line, comments=True)[1:] for line in run("push", "--dry-run").out.splitlines()]
    assert f"kaggle competitions submit {COMPETITION}" in run("submit", "--dry-run").out
    assert not fake.names()
    run("push")
    assert all([word.replace("inference/7", "inference/VERSION") for word in call] in printed for call in fake.calls())


def test_credentials_are_never_shown(fake, run, monkeypatch, tmp_path):
    (tmp_path / "kaggle.json").write_text('{"username": "someone", "key": "from-the-file"}')
    monkeypatch.setenv("KAGGLE_CONFIG_DIR", str(tmp_path))
    monkeypatch.setenv("KAGGLE_API_TOKEN", "from-the-environment")
    fake.replies({"kernels push": [["error: from-the-file from-the-environment http://x/y?sig=from-an-address", 1]]})
    result = run("push", ok=False)
    assert result.err.count("[hidden]") == 3
    assert "from-" not in result.out + result.err


def test_download(fake, project, simulated, cli, tmp_path):
    def download(reply, ok):
        fake.replies({"competitions download": [reply]})
        return cli("kaggle", "download", "--settings", project(tmp_path / "raw").file, ok=ok)

    def serving(name):
        return ["", 0, {f"{COMPETITION}.zip": str(tmp_path / name)}]

    files = sorted(path for path in simulated.rglob("*.*") if path.suffix != ".json")
    for name, chosen in (("whole.zip", files), ("part.zip", files[:-1])):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for path in chosen:
                archive.write(path, path.relative_to(simulated))
    (tmp_path / "cut.zip").write_bytes((tmp_path / "whole.zip").read_bytes()[:9999])
    assert "accept the rules" in download(FORBIDDEN, False).err
    assert "credentials" in download(["401 Client Error: Unauthorized", 1], False).err
    assert "damaged" in download(serving("cut.zip"), False).err
    assert files[-1].name in download(serving("part.zip"), False).err
    download(serving("whole.zip"), True)
    assert [path.read_bytes() for path in sorted((tmp_path / "raw").rglob("*.*"))] == [
        path.read_bytes() for path in files
    ]
    assert "already complete" in download(BROKEN, True).err


def test_the_small_download_keeps_only_whole_files(fake, project, simulated, cli, tmp_path):
    def download(*replies, ok):
        fake.replies({"competitions download": list(replies)})
        return cli("kaggle", "download", "--small", "--settings", project(tmp_path / "raw").file, ok=ok)

    def table(name, code=0):
        return ["", code, {name: (simulated / name).read_text()[: 200 if code else None]}]

    assert "accept the rules" in download(FORBIDDEN, ok=False).err
    assert "run this again" in download(table("train.csv", 1), ok=False).err
    assert not list((tmp_path / "raw").iterdir())
    assert (
        "damaged" in download(table("train.csv"), table("test.csv"), ["", 0, {"1.parquet": "PAR1 cut"}], ok=False).err
    )
    assert sorted(path.name for path in (tmp_path / "raw").rglob("*")) == ["test.csv", "train.csv"]
