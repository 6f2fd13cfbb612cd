"""Write the golden outputs anew: `python -m tests.golden.record`.

They guard every stream, model, loss and augmentation against a change that nobody meant, and need no reference data.
They say only that nothing has changed. So record them after a change that is meant, and check that no case is named
that should have stayed. Whether a changed case still agrees with its authors' code is for the tests against the
originals (tests/hms/members and adoption) to say, and those do need the reference data.
"""

import json
import os
from pathlib import Path

import numpy as np
import torch

from tests.golden.cases import CASES
from tests.golden.seeded import generator

N_PROJECTIONS = 6
MOST_KEPT_WHOLE = 30
# Errors are measured against an array's standard deviation. Each limit is at least five times the largest error seen
# with other instruction sets and library versions.
TOLERANCES = {"training logits": 2e-3, "predicted logits": 2e-3, "gradient": 0.1}
USUAL_TOLERANCE = 1e-4


def summary(array):
    """A few numbers that move when any part of the array does.

    A small array is kept whole. A large one is reduced to its mean and to sums with random signs, scaled so that an
    error in a sum is about the root mean square of the errors in the array.
    """
    array = np.asarray(array.detach() if torch.is_tensor(array) else array, np.float64)
    known = np.nan_to_num(array.ravel())
    values = known
    if known.size > MOST_KEPT_WHOLE:
        rng, centred = generator("signs"), (known - known.mean()) / known.size**0.5
        bits = (np.unpackbits(np.frombuffer(rng.bytes(known.size // 8 + 1), np.uint8)) for _ in range(N_PROJECTIONS))
        values = [known.mean(), *(centred @ (2.0 * each[: known.size] - 1) for each in bits)]
    scale = known.std() if np.ptp(known) else abs(known[0])
    rounded = [float(f"{value:.7g}") for value in (scale, *values)]
    return {
        "shape": list(array.shape),
        "missing": int(np.isnan(array).sum()),
        "scale": rounded[0],
        "values": rounded[1:],
    }


def summaries(group, case):
    arrays = CASES[group][case]()
    return {name: summary(array) for name, array in arrays.items() if 0 not in np.shape(array)}


def error(found, recorded):
    """The largest difference between two summaries, as a share of the recorded array's scale."""
    if (found["shape"], found["missing"]) != (recorded["shape"], recorded["missing"]):
        return np.inf
    differences = np.subtract([found["scale"], *found["values"]], [recorded["scale"], *recorded["values"]])
    return np.abs(differences).max() / (recorded["scale"] or 1)


def path_of(group):
    return Path(__file__).with_name(f"{group}.json")


def write(group):
    """Write one line for each array, and return by case the arrays that are new or have changed.

    A line that still holds is kept, so that the diff shows what has really changed.
    """
    before = json.loads(path_of(group).read_text()) if path_of(group).exists() else {}
    cases, changed = [], {}
    for case in CASES[group]:
        lines = []
        for name, found in summaries(group, case).items():
            old = before.get(case, {}).get(name)
            holds = old and error(found, old) < TOLERANCES.get(name, USUAL_TOLERANCE)
            lines.append(f'  "{name}": {json.dumps(old if holds else found)}')
            if not holds:
                changed.setdefault(case, []).append(name)
        cases.append(f' "{case}": {{\n' + ",\n".join(lines) + "\n }")
    path_of(group).write_text("{\n" + ",\n".join(cases) + "\n}\n")
    return changed


def main():
    changed = [f"{group}, {case}: {', '.join(names)}" for group in CASES for case, names in write(group).items()]
    if not changed:
        print("No golden output has changed.")
        return
    print("Recorded anew:", *changed, sep="\n  ")
    print(
        "These are what today's code gives. Recording does not show that they are right, or agree with the originals."
    )
    if os.environ.get("BIHEMI_REFERENCE_DATA"):
        print("Run `pytest tests/hms/members tests/hms/adoption` to compare published models with their originals.")
    else:
        print(
            "BIHEMI_REFERENCE_DATA is not set, so the tests against the originals are skipped here. If one of these "
            "cases belongs to a published model, say in your commit that it has not been compared with them."
        )


if __name__ == "__main__":
    main()
