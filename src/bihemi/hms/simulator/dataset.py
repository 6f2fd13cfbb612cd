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
_MIDDLE_SECONDS = _CONTEXT_SECONDS / 2  # where the first row's label is centred
_LEAD_SECONDS = (_CONTEXT_SECONDS - WINDOW_SECONDS) // 2
_CONSENSUS = ("Seizure", "LPD", "GPD", "LRDA", "GRDA", "Other")
_KIND_SHARES = (0.17, 0.16, 0.16, 0.15, 0.15, 0.21)
_FEW_EEGS = 50  # fewer than this are simulated without workers

_Row = dict[str, object]


@dataclass(frozen=True)
class Order:
    """An order describes one EEG to simulate. Its content depends on nothing else, so any worker may take it."""

    folder: Path
    split: str
    seed: int
    eeg_id: int
    spectrogram_id: int
    patient_id: int
    kind: str


def _draw_votes(rng: np.random.Generator, pattern: Pattern, centre_seconds: float, total: int) -> np.ndarray:
    """Draw the six counts of `total` raters for the 10 s around `centre_seconds`. Who misses it votes "other"."""
    start = round((centre_seconds - 5) * SFREQ)
    stop = round((centre_seconds + 5) * SFREQ)
    salience = pattern.salience[start:stop].mean()
    seen = salience**4 / (1 + salience**4)
    only_other = np.eye(len(CLASSES))[-1]
    belief = seen * pattern.opinion + (1 - seen) * only_other + 0.004
    return rng.multinomial(total, rng.dirichlet(60 * belief))


def _draw_n_raters(rng: np.random.Generator, many_raters: bool) -> int:
    """Draw a row's number of votes, from 10 to 28 or from 1 to 7, as in the competition."""
    few = rng.choice(np.arange(1, 8), p=[0.07, 0.04, 0.75, 0.07, 0.04, 0.02, 0.01])  # a seed's data need this draw
    if many_raters:
        return 10 + round(18 * rng.beta(1.2, 3))
    return few


def _label_rows(rng: np.random.Generator, order: Order, pattern: Pattern, offsets: list[int]) -> list[_Row]:
    """Draw the votes of the windows at these offsets in seconds, and return their rows of train.csv."""
    many_raters = rng.random() < 0.45
    rows = []
    for sub_id, offset in enumerate(offsets):
        n_raters = _draw_n_raters(rng, many_raters)
        counts = _draw_votes(rng, pattern, _MIDDLE_SECONDS + offset, n_raters)
        row: _Row = {
            "eeg_id": order.eeg_id,
            "eeg_sub_id": sub_id,
            EEG_OFFSET: float(offset),
            "spectrogram_id": order.spectrogram_id,
            "spectrogram_sub_id": sub_id,
            SPECTROGRAM_OFFSET: float(offset),
            "label_id": int(rng.integers(2**32)),
            "patient_id": order.patient_id,
            "expert_consensus": _CONSENSUS[counts.argmax()],
        }
        row.update(zip(VOTE_COLUMNS, counts.tolist(), strict=True))
        rows.append(row)
    return rows


def _write_files(order: Order, x: np.ndarray, ekg: np.ndarray, exported: tuple[int, int]) -> None:
    """Write the `exported` seconds of the electrodes `x` with the EKG, and the spectrogram of all of `x`."""
    channels = np.vstack([x, ekg], dtype=np.float32)
    eeg = channels[:, exported[0] * SFREQ : exported[1] * SFREQ].round(2)
    frame = pl.DataFrame(dict(zip([*ELECTRODES, "EKG"], eeg, strict=True)), nan_to_null=True)
    write_parquet(order.folder / f"{order.split}_eegs" / f"{order.eeg_id}.parquet", frame)
    spectrogram = order.folder / f"{order.split}_spectrograms" / f"{order.spectrogram_id}.parquet"
    write_parquet(spectrogram, competition_spectrogram(x))


def simulate_eeg(order: Order) -> list[_Row]:
    """Write one EEG and its spectrogram, and return its label rows."""
    patient = Patient.draw(np.random.default_rng([order.seed, 0, order.patient_id]))
    rng = np.random.default_rng([order.seed, 1, order.eeg_id])
    n_rows = 1 if order.split == "test" else min(rng.geometric(0.4), 5)
    seconds_between_rows = 2 * rng.integers(1, 5, n_rows - 1)
    offsets = np.r_[0, np.cumsum(seconds_between_rows)]
    n_times = (_CONTEXT_SECONDS + offsets[-1]) * SFREQ
    labelled = (_MIDDLE_SECONDS - 5, _MIDDLE_SECONDS + 5 + offsets[-1])
    exported = (_LEAD_SECONDS, _LEAD_SECONDS + WINDOW_SECONDS + offsets[-1])

    pattern = draw_pattern(rng, order.kind, patient, labelled, n_times)
    microvolts = patient.microvolts * rng.lognormal(0, 0.2)
    x = background(rng, patient, microvolts, n_times)
    x += (pattern.signal * microvolts).astype(np.float32)
    ekg = artefacts.heart(rng, x)
    artefacts.body(rng, x, awake=order.kind == "other")
    if order.kind == "other" and rng.random() < 0.06:
        artefacts.unreadable(rng, x)
    artefacts.equipment(rng, x, exported)

    _write_files(order, x, ekg, exported)
    return _label_rows(rng, order, pattern, offsets.tolist())


def _orders(folder: Path, n_eegs: int, seed: int) -> list[Order]:
    """Draw the ids, patients and kinds of `n_eegs` training EEGs, followed by those of the test set."""
    rng = np.random.default_rng(seed)
    total = n_eegs + N_TEST
    eeg_ids, spectrogram_ids = rng.choice(2**32, (2, total), replace=False).tolist()
    # Each training patient has at least one EEG, and each test EEG has a patient of its own.
    n_patients = max(min(n_eegs, 5), round(n_eegs / 2.5))
    returning = rng.integers(0, n_patients, n_eegs - n_patients)
    patients = np.concatenate([np.arange(n_patients), returning, n_patients + np.arange(N_TEST)])
    patient_ids = rng.choice(max(2**16, total), n_patients + N_TEST, replace=False)[patients].tolist()
    kinds = rng.choice(CLASSES, total, p=_KIND_SHARES).tolist()
    kinds[: len(CLASSES)] = CLASSES  # so that every class occurs
    orders = []
    for index in range(total):
        split = "train" if index < n_eegs else "test"
        orders.append(
            Order(folder, split, seed, eeg_ids[index], spectrogram_ids[index], patient_ids[index], kinds[index])
        )
    return orders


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
    if not workers and n_eegs < _FEW_EEGS:
        workers = 1
    jobs = run_jobs(simulate_eeg, orders, workers=workers)
    rows_by_order = dict(results_or_raise(with_progress(jobs, "simulate", len(orders))))
    rows: dict[str, list[_Row]] = {"train": [], "test": []}
    for order in orders:
        rows[order.split] += rows_by_order[order]
    train = pl.DataFrame(rows["train"])
    test = pl.DataFrame(rows["test"])
    write_text(folder / "test.csv", test.select("spectrogram_id", "eeg_id", "patient_id").write_csv())
    uniform = {name: pl.lit(1 / len(CLASSES)) for name in VOTE_COLUMNS}
    write_text(folder / "sample_submission.csv", test.select("eeg_id", **uniform).write_csv())
    write_text(folder / "train.csv", train.write_csv())  # last, because it marks the set as whole
