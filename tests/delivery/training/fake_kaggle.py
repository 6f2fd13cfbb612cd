"""A `kaggle` executable with an account behind it, kept in its own folder. It words its replies as 2.2.5 does.

A pushed kernel is really run, unless `replays` lists outputs to hand back instead. `faults` lists, by command, what
goes wrong on its next calls: [text, exit code] is answered instead of acting, [text, exit code, "acted"] after it.
For its first `late` calls after a push, `status` and `output` do not know the new version, and take the one before for
the latest. The datasets named in `deleted` cannot be created again.
"""

import json
import os
import re
import shutil
import sys
from pathlib import Path

HOME = Path(__file__).parent
WORDS = sys.argv[1:]
NAME = " ".join(WORDS[:2])  # of the command
state = json.loads((HOME / "state.json").read_text())
folder = Path(WORDS[WORDS.index("-p") + 1]) if "-p" in WORDS else None


def slug_in(file):
    """Return the slug in a metadata file of the folder that -p names."""
    return json.loads((folder / file).read_text())["id"].partition("/")[2]


def run_kernel(script, output):
    """Run the script or replay an output, and return the run's last status."""
    if state["replays"]:
        shutil.copytree(state["replays"].pop(0), output)
        for summary in output.glob("bihemi-run.json"):
            run_id, push = (re.search(f'{name}_ID = "(.*?)"', script)[1] for name in ("BUNDLE", "PUSH"))
            summary.write_text(json.dumps(json.loads(summary.read_text()) | {"bundle": run_id, "push": push}))
        return "COMPLETE"
    import subprocess

    (HOME / "script.py").write_text(script)
    (HOME / "working").mkdir()
    environment = os.environ | {"BIHEMI_KAGGLE_ROOT": str(HOME), "PYTHONPATH": str(HOME / "sandbox")}
    done = subprocess.run([sys.executable, HOME / "script.py"], env=environment, capture_output=True, text=True)
    (HOME / "working").rename(output)
    (output / f"{output.name.rpartition('-')[0]}.log").write_text(
        json.dumps([{"data": done.stdout}, {"data": done.stderr}])
    )
    return "ERROR" if done.returncode else "COMPLETE"


def kernels():
    """Act as `kaggle kernels`, and return its text and exit code."""
    if NAME == "kernels push":
        slug = slug_in("kernel-metadata.json")
        versions = state["kernels"].setdefault(slug, [])
        script = next(folder.glob("*.py")).read_text()
        end = run_kernel(script, HOME / f"{slug}-{len(versions) + 1}")
        versions.append({"script": script, "statuses": ["RUNNING", end]})
        state["unknown_for"] = state["late"]
        return f"Kernel version {len(versions)} successfully pushed.  Please check progress at x", 0
    _, slug, *version = WORDS[2].split("/")
    if slug not in state["kernels"]:
        return "403 Client Error: Forbidden" if NAME == "kernels pull" else f"Cannot access kernel '{WORDS[2]}'", 1
    number = int(version[0]) if version else len(state["kernels"][slug])
    if state.get("unknown_for") and NAME in ("kernels status", "kernels output"):
        state["unknown_for"] -= 1
        if version:
            return "404 Client Error: Not Found", 1
        number -= 1
    kernel = state["kernels"][slug][number - 1]
    output = HOME / f"{slug}-{number}"
    if NAME == "kernels status":
        status = kernel["statuses"].pop(0) if kernel["statuses"][1:] else kernel["statuses"][0]
        return f'{WORDS[2]} has status "KernelWorkerStatus.{status}"', 0
    if NAME == "kernels logs":
        return "".join(piece["data"] for log in output.glob(f"{slug}.log") for piece in json.loads(log.read_text())), 0
    folder.mkdir(parents=True, exist_ok=True)
    if NAME == "kernels pull":
        (folder / f"{slug}.py").write_text(kernel["script"])
    else:
        for path in output.iterdir():
            if not (folder / path.name).exists():  # the real command keeps a file that looks up to date
                shutil.copyfile(path, folder / path.name)
    return "", 0


def datasets():
    """Act as `kaggle datasets`, and return its text and exit code."""
    if NAME == "datasets status":
        version = state["datasets"].get(WORDS[2].partition("/")[2])
        ready = json.dumps({"status": "ready", "current_version_number": version})
        return (ready, 0) if version else ("403 Client Error: Forbidden", 1)
    slug = slug_in("dataset-metadata.json")
    if slug in state["deleted"]:
        return f'Dataset creation error: The requested slug "{slug}" is already in use by a dataset.', 0
    if len(list(folder.iterdir())) > 50:
        return "Dataset creation error: at most 50 top-level files", 0
    shutil.rmtree(HOME / "input/datasets/someone" / slug, ignore_errors=True)
    shutil.copytree(folder, HOME / "input/datasets/someone" / slug)
    state["datasets"][slug] = state["datasets"].get(slug, 0) + 1
    return "Dataset version is being created. Please check progress at x", 0


def competitions():
    """Act as `kaggle competitions`, and return its text and exit code."""
    references = state.setdefault("submissions", [])
    if NAME == "competitions submit":
        references.append(55 + len(references))
        return f"Submission ref: {references[-1]}\nSubmission scored. Public score: 0.31", 0
    if NAME == "competitions submissions":
        listed = [{"ref": each, "publicScore": "0.31", "privateScore": "0.35"} for each in reversed(references)]
        return json.dumps(listed, indent=2) if listed else "No submissions found", 0
    if NAME != "competitions download":
        return "Status:  COMPLETE\nPublic Score:  0.31\nPrivate Score:  0.35", 0
    source = HOME / "input/competitions" / WORDS[2] / WORDS[WORDS.index("-f") + 1]
    if source.name == "train.csv":  # larger files come zipped
        shutil.make_archive(folder / source.name, "zip", source.parent, source.name)
    else:
        shutil.copyfile(source, folder / source.name)
    return "", 0


def quota():
    """Act as `kaggle quota`, and return its text and exit code."""
    row = {"resource": "GPU", "remaining": f"{state['hours']:.2f}h", "refreshAt": "2031-01-04"}
    return json.dumps([row], indent=2), 0


with (HOME / "calls").open("a") as calls:
    print(json.dumps(WORDS), file=calls)
fault = state["faults"][NAME].pop(0) if state["faults"].get(NAME) else None
COMMANDS = {"kernels": kernels, "datasets": datasets, "competitions": competitions, "quota": quota}
acts = not fault or "acted" in fault
reply = COMMANDS[WORDS[0]]() if acts else None
(HOME / "state.json").write_text(json.dumps(state))
text, code, *_ = fault or reply
if text == "KILL":  # the command that called, which the test started for this
    os.kill(os.getppid(), 9)
print(text)
sys.exit(code)
