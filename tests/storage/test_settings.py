import pytest

from bihemi import BihemiError
from bihemi.storage.settings import load_settings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "path", ["new d\u00e9/tests", "new d\u00e9\\tests", "new d\u00e9\\\\tests", "new d\u00e9\\tests\\"]
)
def test_settings_survive_a_windows_editor(tmp_path, encoding, path, caplog):
    (tmp_path / "s.json").write_bytes(f'{{\r\n  "RAW_DATA_DIR": "{path}"\r\n}}\r\n'.encode(encoding))
    settings = load_settings(tmp_path / "s.json")
    assert settings.raw_data_dir == tmp_path / "new d\u00e9" / "tests"
    assert settings.model_dir == tmp_path / "outputs" / "models"
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


def test_only_the_default_file_may_be_absent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KAGGLE_USERNAME", "someone")
    assert (load_settings().raw_data_dir, load_settings().kaggle_username) == (tmp_path / "input" / "hms", "someone")
    with pytest.raises(BihemiError, match="other.json: no such file"):
        load_settings(tmp_path / "other.json")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"MODELS_DIR": "m"}', "unknown key 'MODELS_DIR'; use MODEL_DIR"),
        ('{"MODEL_DIR": 3}', "MODEL_DIR must be a folder"),
        ('{"MODEL_DIR": "a", "MODEL_DIR": "b"}', "given twice"),
        ('{\n"MODEL_DIR" "m"}', "line 2: not valid JSON"),
        ("[]", "JSON object"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(BihemiError, match=f"s.json.*{message}"):
        load_settings(tmp_path / "s.json")
