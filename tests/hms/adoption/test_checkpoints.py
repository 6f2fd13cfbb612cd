"""What is taken from a PyTorch checkpoint, and which ones are refused. These need no reference data."""

import zipfile

import pytest
import torch

from bihemi.errors import BihemiError
from bihemi.hms.adoption.checkpoints import MisfitError, network_from_checkpoint
from bihemi.hms.members.network import build_network
from bihemi.hms.recipe import load_recipe
from bihemi.models.mel import mel_filters


def constants(prefix, window, n_fft, sfreq=200, band_hz=(0.53, 30), mels=8):
    """As torchaudio's MelSpectrogram stores them."""
    bank = torch.tensor(mel_filters(n_fft, sfreq, band_hz, mels), dtype=torch.float32)
    return {f"{prefix}.spectrogram.window": torch.hann_window(window), f"{prefix}.mel_scale.fb": bank}


WHOLE, ZOOM = constants("preprocessing.0", 128, 512), constants("preprocessing2.0", 64, 2048)


@pytest.fixture(scope="module")
def weights():
    """They have the shapes of both small MixNets."""
    return build_network(load_recipe("mixnet-small")).state_dict()


@pytest.fixture
def file(tmp_path):
    return tmp_path / "Zo\u00eb's last.pth"


def assert_gives(file, weights, recipe="mixnet-small"):
    network = network_from_checkpoint(file, load_recipe(recipe))
    assert not network.training
    torch.testing.assert_close(network.state_dict(), weights, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("recipe", "stored"),
    [
        ("mixnet-small", WHOLE | ZOOM),
        ("mixnet-small", {name: tensor.bfloat16() for name, tensor in (WHOLE | ZOOM).items()}),
        ("mixnet-small", {}),
        ("mixnet-light-small", WHOLE),
        ("mixnet-light-small", {}),
    ],
)
def test_constants_that_agree_or_are_left_out(file, weights, recipe, stored):
    torch.save({"model": weights | stored}, file)
    assert_gives(file, weights, recipe)


@pytest.mark.parametrize(
    ("recipe", "stored", "cause"),
    [
        ("mixnet-small", WHOLE, "has no zoom spectrogram where the recipe has one"),
        ("mixnet-light-small", WHOLE | ZOOM, "has a zoom spectrogram where the recipe has none"),
        ("mixnet-small", WHOLE | constants("preprocessing2.0", 32, 2048), "zoom .* 32 samples where the recipe has 64"),
        ("mixnet-light-small", constants("preprocessing.0", 128, 1024), "FFT of 1024 where the recipe has 8 from 512"),
        ("mixnet-light-small", constants("preprocessing.0", 128, 512, mels=9), "9 mel bands"),
        ("mixnet-light-small", constants("preprocessing.0", 128, 512, band_hz=(0.53, 31)), "other frequencies"),
        ("mixnet-light-small", {"preprocessing.0.spectrogram.window": torch.hamming_window(128)}, "another window"),
    ],
)
def test_constants_that_differ_are_refused(file, weights, recipe, stored, cause):
    torch.save({"model": weights | stored}, file)
    with pytest.raises(MisfitError, match=f"last.pth: for recipe {recipe} .*{cause}"):
        network_from_checkpoint(file, load_recipe(recipe))


@pytest.mark.parametrize("name", ["spec2d-small", "ablation2d-small"])
def test_bilzards_constants_are_compared_too(file, name):
    recipe = load_recipe(name, ["model.n_fft=64"])
    stored = constants("feature_extractor.wave2spec", 64, 256, 40, (0, 20), 128)
    torch.save(build_network(recipe).state_dict() | stored, file)
    with pytest.raises(MisfitError, match="FFT of 256 where the recipe has 32 from 64"):
        network_from_checkpoint(file, recipe)


def test_however_it_was_saved_or_named(file, weights):
    torch.save(weights, file, _use_new_zipfile_serialization=False)
    assert_gives(file, weights)
    with torch.utils.serialization.config.patch({"save.compute_crc32": False}):
        torch.save(weights, file)
    assert_gives(file, weights)
    torch.save(weights, file)
    with zipfile.ZipFile(file) as plain, zipfile.ZipFile(file.with_name("packed"), "w", zipfile.ZIP_DEFLATED) as packed:
        for name in plain.namelist():
            packed.writestr(name, plain.read(name))
    assert_gives(file.with_name("packed"), weights)
    assert_gives(file.rename(file.with_suffix(".safetensors")), weights)


def test_a_changed_byte_or_a_cut_is_refused(file, weights):
    torch.save(weights, file)
    content = file.read_bytes()
    at = content.index(weights["head.weight"].numpy().tobytes())
    for damaged in (content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :], content[:at]):
        file.write_bytes(damaged)
        with pytest.raises(BihemiError, match="last.pth: not a whole weights file"):
            network_from_checkpoint(file, load_recipe("mixnet-small"))


@pytest.mark.parametrize(
    ("name", "value", "cause"), [("head.bias", torch.nan, "non-finite"), ("trunk.bn1.running_var", -1, "negative")]
)
def test_impossible_values_are_refused(file, weights, name, value, cause):
    torch.save(weights | {name: torch.full_like(weights[name], value)}, file)
    with pytest.raises(BihemiError, match=f"last.pth: it has {cause} .* in {name}"):
        network_from_checkpoint(file, load_recipe("mixnet-small"))
