"""An ensemble on real clips that experts labelled. Usage: python -m benchmarks.textbook MODEL_DIR"""

import logging
import sys
from dataclasses import replace

import numpy as np
import polars as pl

import bihemi
from benchmarks.reference import reference_folder
from bihemi.cli.options import print_table
from bihemi.dsp.conditioning import SFREQ
from bihemi.ensemble.blend import kl_divergence
from bihemi.hms.data.labels import CLASSES, shares, votes
from bihemi.recordings.recording import Segment


def main() -> None:
    logging.getLogger("bihemi").setLevel(logging.ERROR)  # every clip is short
    ensemble, folder = bihemi.load_ensemble(sys.argv[1]), reference_folder("iiic_votes")
    table = pl.read_csv(folder / "votes.csv")
    found, truth = np.vstack([ensemble.predict(folder / file) for file in table["file"]]), shares(votes(table))
    guesses = {"the ensemble": found, "their own mean votes": truth.mean(axis=0), "equal shares": 1 / len(CLASSES)}
    rows = [[name, kl_divergence(truth, np.broadcast_to(each, truth.shape)).mean()] for name, each in guesses.items()]
    print_table([f"{len(truth)} clips of 10 s", "KL"], rows, 3)
    agreed = truth[np.arange(len(truth)), found.argmax(axis=1)] == truth.max(axis=1)
    print(f"The likeliest class has the most votes, alone or tied, in {agreed.sum()}.")

    whole = [bihemi.read_recording(file) for file in sorted(reference_folder("iiic").glob("*.parquet"))]
    middle = {"segments": [Segment(0.0, 0, 20 * SFREQ)]}
    short = [replace(each, microvolts=each.microvolts[:, 15 * SFREQ : 35 * SFREQ], **middle) for each in whole]
    before, after = (np.vstack([ensemble.predict(each) for each in recordings]) for recordings in (whole, short))
    moved, changed = np.abs(after - before), (after.argmax(axis=1) != before.argmax(axis=1)).sum()
    print(
        f"\nCut to their middle 20 s, {changed} of {len(whole)} segments change class. A probability moves by "
        f"{moved.mean():.3f} on average, and each segment's largest by {moved.max(axis=1).mean():.3f}."
    )


if __name__ == "__main__":
    main()
