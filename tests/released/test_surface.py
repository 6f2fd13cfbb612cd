import json

from tests.released.surface import RECORD, surface


def test_whatever_was_released_is_still_offered():
    assert sorted(set(json.loads(RECORD.read_text())) - surface()) == []
