"""Which patients a member has learnt from. This one rule decides whether a score of it counts as validation.

A member records the ids of its patients by data set, together with those of the member that it started from. Where
there is no record, it is taken to have seen all the patients that it could have. Pretraining without labels is not
counted here; `train` has a warning of its own for that.
"""

from pathlib import Path

import numpy as np
import polars as pl

from bihemi.hms.data.labels import frame_fingerprint
from bihemi.hms.data.own_recordings import is_own_recordings
from bihemi.hms.members.member import ALL_PATIENTS, OWN_RECORDINGS, Member, Patients
from bihemi.hms.simulator.marker import MARKER, is_simulated
from bihemi.storage.text import read_json

_COMPETITION = "competition"  # any real data set that `import-recordings` did not write
_SIMULATED = "simulated"  # stands for every simulation


def data_set_of(raw_dir: Path) -> str:
    """Return the name under which this folder's patients are recorded. Each seed simulates other patients."""
    if is_simulated(raw_dir):
        return f"{_SIMULATED}-{read_json(raw_dir / MARKER).get('seed')}"
    return OWN_RECORDINGS if is_own_recordings(raw_dir) else _COMPETITION


def fingerprint_of_folds(labels: pl.DataFrame) -> str:
    """Return a hash of which patients these label rows have, and of the fold of each."""
    return frame_fingerprint(labels.select("patient_id", "fold").unique().sort("patient_id"))


def _outside(fold: int, labels: pl.DataFrame) -> list[int]:
    return sorted(set(labels.filter(pl.col("fold") != fold)["patient_id"]))


def _patients_of(member: Member, labels: pl.DataFrame, raw_dir: Path) -> Patients:
    """Return the member's record of its patients, or else one of all that it may have learnt from."""
    if member.patients is not None:
        return member.patients
    if not member.folds_fingerprint:  # adopted or imported
        return {_COMPETITION: ALL_PATIENTS}
    if "fold" in labels.columns and member.folds_fingerprint == fingerprint_of_folds(labels):
        return {data_set_of(raw_dir): _outside(member.fold, labels)}
    if member.simulated:
        return {_SIMULATED: ALL_PATIENTS}
    return {_COMPETITION: ALL_PATIENTS, _SIMULATED: ALL_PATIENTS}  # the first releases did not say which it was


def has_learnt_from(member: Member, labels: pl.DataFrame, raw_dir: Path) -> np.ndarray:
    """Return a mask, (n_rows,), of the label rows whose patients the member has, or may have, learnt from.

    Args:
        member: Any member: trained, fine-tuned, imported or adopted.
        labels: Rows of the data set. Give all of them, with their `fold`: a member of an earlier release is known to
            have left out its fold only if these are the folds that it was trained on.
        raw_dir: The data set's folder, which says whether it is simulated, imported or the competition's.
    """
    patients = _patients_of(member, labels, raw_dir)
    data_set = data_set_of(raw_dir)
    simulated = is_simulated(raw_dir)
    if patients.get(_SIMULATED if simulated else data_set) == ALL_PATIENTS:
        return np.ones(len(labels), bool)
    # Imported ids are none of the competition's, so a real patient's id holds in whichever folder it turns up.
    with_same_ids = [data_set] if simulated else [_COMPETITION, OWN_RECORDINGS]
    seen = np.zeros(len(labels), bool)
    for name in with_same_ids:
        ids = patients.get(name)
        if isinstance(ids, list):
            seen |= np.isin(labels["patient_id"].to_numpy(), ids)
    return seen


def patients_after_training(start: Member | None, fold: int, labels: pl.DataFrame, raw_dir: Path) -> Patients:
    """Return the record of a member that learns from the rows outside `fold`, perhaps from the weights of `start`."""
    patients = dict(_patients_of(start, labels, raw_dir)) if start else {}
    data_set = data_set_of(raw_dir)
    earlier = patients.get(data_set, [])
    if isinstance(earlier, list):
        patients[data_set] = sorted({*earlier, *_outside(fold, labels)})
    return patients
