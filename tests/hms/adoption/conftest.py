import pytest

from bihemi.hms.members.selection import select_ensemble
from bihemi.hms.prediction.submission import check_submission
from tests.hms.adoption.team import RIGHT, SECOND, Team


@pytest.fixture(scope="session")
def team(tmp_path_factory, simulated, cli):
    return Team(tmp_path_factory.mktemp("team"), simulated, cli)


@pytest.fixture
def user(team, project, cli, tmp_path):
    class User:
        settings = project(team.raw)

        def run(self, *words, ok=True):
            return cli(*words, "--settings", self.settings.file, ok=ok)

        def adopt(self, *words, configurations=RIGHT + SECOND, place=team.download, name="team", ok=True):
            source = team.source(tmp_path, configurations, name)
            return self.run("adopt", source, *(["--from", place] if place else []), *words, ok=ok)

        def predict(self, *recipes):
            self.run("predict", *(f"--recipe={name}" for name in recipes))
            return check_submission(self.settings.submission_dir / "submission.csv")

        def members(self):
            return select_ensemble(self.settings.model_dir).members

        def stamps(self):
            return {path: path.stat().st_mtime_ns for path in self.settings.model_dir.rglob("*.safetensors")}

        def stored(self):
            return {path: path.read_bytes() for path in self.settings.model_dir.rglob("*") if path.is_file()}

        def staged(self):
            files = (self.settings.clean_data_dir / "adopting").rglob("*")
            return [path for path in files if path.is_file() and path.suffix != ".lock"]

    return User()
