"""The Kaggle kernel that trains: verify the bundle of jobs, and run them with the code that it carries."""

from inference import COMPETITION, ROOT, STARTED, code_of, find_mount, verify  # bundling writes these in here

JOBS = "bihemi-training-jobs"


def main() -> None:
    competition, bundle = find_mount(COMPETITION, "train.csv"), find_mount(JOBS, "manifest.json")
    manifest = verify(bundle, "bihemi kaggle train")
    device = "cuda" if str(ROOT) == "/kaggle" else "auto"  # there, hours on a CPU would be paid for and wasted
    with code_of(bundle) as scratch:
        from bihemi.delivery.remote.kernel import run

        run(bundle, manifest, competition, scratch / "project", ROOT / "working", STARTED, device)


if __name__ == "__main__":
    main()
