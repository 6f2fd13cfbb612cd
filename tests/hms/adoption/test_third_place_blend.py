import numpy as np
import pytest

from bihemi.hms.data import cache
from bihemi.hms.data.labels import read_test
from bihemi.hms.prediction.submission import check_submission
from tests.helpers import write_parquet
from tests.hms.adoption import standin_weights


@pytest.mark.slow
def test_the_whole_blend_equals_the_originals(reference, project, cli, tmp_path):
    recorded, raw = np.load(reference / "recorded/third_place/outputs.npz"), tmp_path / "raw"
    (raw / "test_eegs").mkdir(parents=True)
    windows = zip(recorded["split"], recorded["eeg_id"], recorded["offset_seconds"], strict=True)
    for number, (split, eeg, offset) in enumerate(windows):
        whole = cache.read_eeg(reference / f"hms/{split}_eegs/{eeg}.parquet")
        write_parquet(raw / f"test_eegs/{number}.parquet", whole[:, round(200 * offset) :][:, :10_000])
    (raw / "test.csv").write_text("eeg_id,spectrogram_id\n0,0\n1,1\n2,2\n")
    standin_weights.write(reference / "recorded", tmp_path / "download")
    settings = project(raw)
    cli("adopt", "third-place", "--from", tmp_path / "download", "--no-check", "--settings", settings.file)
    cli("predict", "--settings", settings.file)
    found = check_submission(settings.submission_dir / "submission.csv", read_test(raw)["eeg_id"].to_numpy())
    print("largest difference:", np.abs(found - recorded["probabilities"]).max())
    np.testing.assert_allclose(found, recorded["probabilities"], atol=5e-4, rtol=0)
