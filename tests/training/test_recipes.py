import pytest

from bihemi import BihemiError
from bihemi.hms.recipe import group_name, load_recipe


def test_the_published_recipes():
    eeg1d, canvas2d = load_recipe("eeg1d"), load_recipe("canvas2d")
    assert (eeg1d.epochs, eeg1d.first_high_vote_epoch, eeg1d.forward_low_votes, eeg1d.augment.cutmix) == (
        24,
        16,
        True,
        0.5,
    )
    assert (canvas2d.epochs, canvas2d.first_high_vote_epoch, canvas2d.augment.cutmix) == (8, 4, 0)
    assert (eeg1d.batch_size, eeg1d.learning_rate, eeg1d.adam_eps, eeg1d.weight_decay) == (32, 1e-3, 1e-4, 1e-5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_recipe_from_a_windows_editor_extends_and_is_overridden(tmp_path, encoding):
    text = '# r\u00e9glage\r\nextends = "eeg1d"\r\nweights = "new\\best.pth"\r\nepochs = 3\r\n[model]\r\nwidth = 8\r\n'
    (tmp_path / "mon essai.toml").write_bytes(text.encode(encoding))
    recipe = load_recipe(str(tmp_path / "mon essai.toml"), ["model.mapping=sum-prod", "model.kernels=[3, 5]"])
    assert (recipe.name, recipe.epochs, recipe.augment.cutmix) == ("mon essai", 3, 0.5)
    assert recipe.weights == str(tmp_path / "new" / "best.pth")
    assert [recipe.model[key] for key in ("width", "mapping", "kernels")] == [8, "sum-prod", (3, 5)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("epocs = 3", "unknown key 'epocs'; use epochs"),
        ("model.widht = 3", "unknown key 'model.widht'; use model.width"),
        ("augment.swop = 1", "unknown key 'augment.swop'"),
        ("epochs = 0", "epochs must be above 0"),
        ("epochs = true", "epochs is True"),
        ("learning_rate = nan", "nan"),
        ("model.mapping = 'max'", "model.mapping is 'max'"),
        ("model.name = 'os'", "unknown model.name 'os'"),
        ("name = '../up'", "cannot name a folder"),
        ("preprocessing.stream = 'wide'", "reads the narrow stream"),
        ("epochs = ", "not valid TOML"),
    ],
)
def test_mistakes_are_named(tmp_path, line, message):
    (tmp_path / "mine.toml").write_text(f'extends = "eeg1d"\n{line}\n')
    with pytest.raises(BihemiError, match=f"mine.toml: .*{message}"):
        load_recipe(str(tmp_path / "mine.toml"))


def test_a_recipe_cannot_extend_itself(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "mine.toml"')
    with pytest.raises(BihemiError, match="extends itself"):
        load_recipe(str(tmp_path / "mine.toml"))


def test_only_what_is_learnt_names_a_group():
    def name(*overrides):
        return group_name(load_recipe("canvas2d", overrides), "labels")

    assert name() == name("loader_workers=3", "seeds=[5]", "model.gradient_checkpointing=false", "model.cqm=planes")
    assert (
        len(
            {
                name(),
                name("epochs=9"),
                name("model.cqm=none"),
                name("augment.swap=0"),
                name("preprocessing.quality=lof"),
            }
        )
        == 5
    )
