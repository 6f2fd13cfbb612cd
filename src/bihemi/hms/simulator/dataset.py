"""A simulated data set in the competition's layout."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.dsp.conditioning import SFREQ, WINDOW_SECONDS
from bihemi.dsp.montage import ELECTRODES
from bihemi.errors import BihemiError
from bihemi.hms.data.labels import CLASSES, EEG_OFFSET, SPECTROGRAM_OFFSET, VOTE_COLUMNS
from bihemi.hms.data.spectrograms import competition_spectrogram
from bihemi.hms.simulator import artefacts
from bihemi.hms.simulator.background import Patient, background
from bihemi.hms.simulator.marker import MARKER, is_simulated
from bihemi.hms.simulator.patterns import Pattern, draw_pattern
from bihemi.progress import with_progress
from bihemi.storage.atomic import write_json, write_text
from bihemi.storage.text import read_json
from bihemi.tables.reading import write_parquet
from bihemi.training.parallel import results_or_raise, run_jobs

N_TEST = 8
_CONTEXT_SECONDS = 600
_LEAD_SECONDS = (_CONTEXT_SECONDS - WINDOW_SECONDS) // 2
_CONSENSUS = ("Seizure", "LPD", "GPD", "LRDA", "GRDA", "Other")
_KIND_SHARES = (0.17, 0.16, 0.16, 0.15, 0.15, 0.21)


@dataclass(frozen=True)
class Order:
    """One EEG to simulate. Its content depends on these alone, so workers may take them in any order."""

    folder: Path
    split: str
    seed: int
    eeg_id: int
    spectrogram_id: int
    patient_id: int
    kind: str


def _draw_votes(rng: np.random.Generator, pattern: Pattern, centre_seconds: float, total: int) -> np.ndarray:
    salience = pattern.salience[round((centre_seconds - 5) * SFREQ) : round((centre_seconds + 5) * SFREQ)].mean()
    seen = salience**4 / (1 + salience**4)
    belief = seen * pattern.opinion + (1 - seen) * np.eye(len(CLASSES))[-1] + 0.004
    return rng.multinomial(total, rng.dirichlet(60 * belief))


def simulate_eeg(order: Order) -> list[dict[str, object]]:
    """Write one EEG and its spectrogram, and return its label rows."""
    patient = Patient.draw(np.random.default_rng([order.seed, 0, order.patient_id]))
    rng = np.random.default_rng([order.seed, 1, order.eeg_id])
    n_rows = 1 if order.split == "test" else min(rng.geometric(0.4), 5)
    offsets = np.r_[0, np.cumsum(2 * rng.integers(1, 5, n_rows - 1))]
    n_times = (_CONTEXT_SECONDS + offsets[-1]) * SFREQ
    middle = _CONTEXT_SECONDS / 2
    exported = (_LEAD_SECONDS, _LEAD_SECONDS + WINDOW_SECONDS + offsets[-1])

    pattern = draw_pattern(rng, order.kind, patient, (middle - 5, middle + 5 + offsets[-1]), n_times)
    microvolts = patient.microvolts * rng.lognormal(0, 0.2)
    x = background(rng, patient, microvolts, n_times)
    x += (pattern.signal * microvolts).astype(np.float32)
    ekg = artefacts.heart(rng, x)
    artefacts.body(rng, x, awake=order.kind == "other")
    if order.kind == "other" and rng.random() < 0.06:
        artefacts.unreadable(rng, x)
    artefacts.equipment(rng, x, exported)

    eeg = np.vstack([x, ekg], dtype=np.float32)[:, exported[0] * SFREQ : exported[1] * SFREQ].round(2)
    frame = pl.DataFrame(dict(zip((*ELECTRODES, "EKG"), eeg, strict=True)), nan_to_null=True)
    write_parquet(order.folder / f"{order.split}_eegs" / f"{order.eeg_id}.parquet", frame)
    spectrogram = order.folder / f"{order.split}_spectrograms" / f"{order.spectrogram_id}.parquet"
    write_parquet(spectrogram, competition_spectrogram(x))

    many_raters = rng.random() < 0.45
    rows: list[dict[str, object]] = []
    for sub_id, offset in enumerate(offsets.tolist()):
        few = rng.choice(np.arange(1, 8), p=[0.07, 0.04, 0.75, 0.07, 0.04, 0.02, 0.01])
        counts = _draw_votes(rng, pattern, middle + offset, 10 + round(18 * rng.beta(1.2, 3)) if many_raters else few)
        rows.append(
            {"eeg_id": order.eeg_id, "eeg_sub_id": sub_id, EEG_OFFSET: float(offset)}
            | {"spectrogram_id": order.spectrogram_id, "spectrogram_sub_id": sub_id, SPECTROGRAM_OFFSET: float(offset)}
            | {"label_id": int(rng.integers(2**32)), "patient_id": order.patient_id}
            | {"expert_consensus": _CONSENSUS[counts.argmax()]}
            | dict(zip(VOTE_COLUMNS, counts.tolist(), strict=True))
        )
    return rows


def _orders(folder: Path, n_eegs: int, seed: int) -> list[Order]:
    rng, total = np.random.default_rng(seed), n_eegs + N_TEST
    eeg_ids, spectrogram_ids = rng.choice(2**32, (2, total), replace=False).tolist()
    n_patients = max(min(n_eegs, 5), round(n_eegs / 2.5))
    patients = np.r_[
        np.arange(n_patients), rng.integers(0, n_patients, n_eegs - n_patients), n_patients + np.arange(N_TEST)
    ]
    patient_ids = rng.choice(max(2**16, total), n_patients + N_TEST, replace=False)[patients].tolist()
    kinds = rng.choice(CLASSES, total, p=_KIND_SHARES).tolist()
    kinds[: len(CLASSES)] = CLASSES
    return [
        Order(folder, "train" if index < n_eegs else "test", seed, *details)
        for index, details in enumerate(zip(eeg_ids, spectrogram_ids, patient_ids, kinds, strict=True))
    ]


def simulate(folder: Path, n_eegs: int, seed: int = 0, workers: int = 0) -> None:
    """Fill `folder`, which must be empty or hold this same simulation, perhaps unfinished."""
    wanted = {"eegs": n_eegs, "seed": seed}
    same = is_simulated(folder) and read_json(folder / MARKER) == wanted
    if not same and folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise BihemiError(f"{folder}: it already holds other data; name an empty or new folder")
    if (folder / "train.csv").exists():
        return
    write_json(folder / MARKER, wanted)
    orders = _orders(folder, n_eegs, seed)
    jobs = run_jobs(simulate_eeg, orders, workers=workers or int(n_eegs < 50))
    rows = dict(results_or_raise(with_progress(jobs, "simulate", len(orders))))
    train, test = (
        pl.DataFrame([row for order in part for row in rows[order]]) for part in (orders[:n_eegs], orders[n_eegs:])
    )
    write_text(folder / "test.csv", test.select("spectrogram_id", "eeg_id", "patient_id").write_csv())
    uniform = {name: pl.lit(1 / len(CLASSES)) for name in VOTE_COLUMNS}
    write_text(folder / "sample_submission.csv", test.select("eeg_id", **uniform).write_csv())
    write_text(folder / "train.csv", train.write_csv())  # last, because it marks the set as whole
