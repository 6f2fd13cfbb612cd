import pytest

from tests.hms.adoption.team import Team


@pytest.fixture(scope="session")
def team(tmp_path_factory, simulated, cli):
    return Team(tmp_path_factory.mktemp("team"), simulated, cli)
