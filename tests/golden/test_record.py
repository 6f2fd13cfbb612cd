import json

import numpy as np

from tests.golden import record


def test_recording_needs_no_reference_data_and_says_what_it_does_not_vouch_for(tmp_path, monkeypatch, capsys):
    outputs = {"kept": np.arange(3.0), "moved": np.arange(4.0)}
    monkeypatch.delenv("BIHEMI_REFERENCE_DATA", raising=False)
    monkeypatch.setattr(record, "CASES", {"losses": {"mine": lambda: outputs}})
    monkeypatch.setattr(record, "path_of", lambda group: tmp_path / f"{group}.json")

    def recorded():
        record.main()
        return capsys.readouterr().out, json.loads((tmp_path / "losses.json").read_text())["mine"]

    _, first = recorded()
    assert recorded() == ("No golden output has changed.\n", first)
    outputs["kept"] += 1e-6
    outputs["moved"] += 1
    said, second = recorded()
    assert "losses, mine: moved\n" in said and "has not been compared" in said
    assert second["kept"] == first["kept"] and second["moved"]["values"] == [1, 2, 3, 4]
