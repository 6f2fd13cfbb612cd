"""What every recipe must do. Full-size recipes keep their architecture but read less, so that a CPU can train them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from bihemi.hms.learning.vote_task import vote_loss
from bihemi.hms.members.member import Member, read_member
from bihemi.hms.members.network import build_network
from bihemi.hms.recipe import BUILTIN, group_name, load_recipe
from bihemi.models.hemispheric import reads_context
from bihemi.models.network import BipolarWindows, Windows
from bihemi.training.recipes import builtin_names

# These differ from mixnet or squeezeformer in a few numbers, and are held to their originals in test_third_place.py.
VARIANTS = ("mixnet-4", "mixnet-5b", "mixnet-5c", "mixnet-5d", "squeezeformer-2b")
RECIPES = [name for name in builtin_names(BUILTIN) if name not in VARIANTS]
SMALLER = {
    "eeg1d": ["model.stem_stride=8"],
    "canvas2d": ["model.n_fft=64", "model.hop=64", "model.tile_width=16"],
    "rawimage": ["model.seconds=2"],
    "filterbank": ["model.seconds=2"],
    "scalogram": ["model.seconds=3", "model.rows=10"],
    "seqclr": ["model.seconds=1", "model.branches=[16,8,4]", "model.unit_width=8"],
    "seqclr-conv": ["model.seconds=1", "model.branches=[4,4,2]"],
    "spec2d": ["model.n_fft=64", "model.hop=64"],
    "ablation2d": ["model.n_fft=64", "model.hop=64", "model.stretch=1", "model.checkpointed_blocks=0"],
    "vipeegnet": ["model.seconds=2", "model.gain=8", "model.drop_path=0", "model.dropout=0"],
    "rawimage-b5": ["model.seconds=2", "model.dropout=0", "model.checkpointed_blocks=0"],
    "mixnet": ["model.mels=4", "model.hop=400", "model.zoom_hop=100", "model.drop_path=0", "model.dropout=0"],
    "mixnet-1": ["model.trunk=test_resnet", "model.mels=4", "model.hop=400", "model.drop_path=0", "model.dropout=0"],
    "mixnet-light": ["model.mels=4", "model.hop=400", "model.drop_path=0", "model.dropout=0"],
    "squeezeformer": ["model.seconds=2"],
}
LAYOUTS = ["mean-stacking", "mean-tiling", "tiling-stacking", "canvas"]
SWITCHES = [
    *(f"model.layout={layout}" for layout in LAYOUTS),
    *(f"model.mapping={mapping}" for mapping in ("mean-diff", "sum-prod", "none")),
    *("model.cqm=features", "model.cqm=none", "model.similarity=false", "model.shared_trunk=false"),
]
CASES = [(name, SMALLER.get(name, [])) for name in RECIPES] + [("canvas2d-small", [switch]) for switch in SWITCHES]
CASES += [("ablation2d-small", [f"model.layout=mean-{layout}", "model.cqm=none"]) for layout in ("stacking", "tiling")]


def noise(network, recipe, n):
    frames = network.span[1] - network.span[0]
    if network.stream == "bipolar":
        signal = torch.randn(n, 2, 8, 5 * frames) * 0.1 * torch.rand(n, 2, 8, 1)
        return BipolarWindows(signal, torch.ones(n, 2, 8, 1), torch.full((n,), 5000))
    signal = torch.randn(n, 2, 10, frames * recipe.preprocessing.steps_per_frame) * 0.1 * torch.rand(n, 2, 10, 1)
    return Windows(
        signal, torch.rand(n, 2, 10, frames), torch.randn((n, 2, 2, 100, 300) if network.uses_context else (n, 0))
    )


@pytest.mark.parametrize(("name", "overrides"), CASES, ids=str)
def test_contract(tmp_path, name, overrides):
    torch.manual_seed(0)
    recipe = load_recipe(name, overrides)
    network = build_network(recipe)
    assert reads_context(load_recipe(name, overrides, check_model=False).model) == network.uses_context
    windows, targets = noise(network, recipe, 4), torch.eye(6)[:4, None].repeat(1, 2, 1)

    optimizer, losses = torch.optim.Adam(network.parameters(), 1e-3), []
    for _ in range(6):
        loss = vote_loss(network(windows), targets, torch.ones(4, 2))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < 0.95 * losses[0]
    assert all(parameter.grad is not None for parameter in network.parameters() if parameter.requires_grad)

    with torch.no_grad():
        torch.optim.swa_utils.update_bn([[windows]], network)  # with the initial statistics, outputs hardly vary
        logits = network.eval()(windows)
        assert logits.shape in ((4, 1, 6), (4, 2, 6))
        assert logits.std(dim=0).mean() > 0.02
        assert torch.equal(network(list(windows)), logits)  # as skorch and others hand it over
        symmetric = recipe.model.get("mapping", "none") != "none" and recipe.model.get("shared_trunk", True)
        assert torch.allclose(network(windows.mirrored()), logits, atol=1e-4) == symmetric

        dead = windows._replace(signal=0 * windows.signal)
        if isinstance(windows, Windows):
            dead = Windows(dead.signal, 0 * windows.quality, windows.context * torch.nan)
        saturated = windows._replace(signal=windows.signal.sign() * recipe.preprocessing.limit_millivolts)
        assert network(dead).isfinite().all()
        assert network(saturated).isfinite().all()

        Member(tmp_path / "m.safetensors", recipe, "group", 0, 0).save(network)
        loaded = read_member(tmp_path / "m.safetensors").load()
        assert torch.equal(loaded(windows), logits)
        loaded.fold_batch_norm()
        np.testing.assert_allclose(loaded(windows), logits, atol=2e-3)


@pytest.mark.parametrize("name", [name for name in RECIPES if "small" not in name])
def test_at_full_size_no_tensor_is_left_on_the_cpu(name):
    """Fake tensors refuse to mix devices, as CUDA does."""
    recipe = load_recipe(name, ["model.seconds=1"] if name == "seqclr" else [])  # tracing unrolls a GRU step by step
    network = build_network(replace(recipe, weights="random"))
    windows = noise(network, recipe, 2)
    if name == "seqclr":
        windows = Windows(windows.signal[..., :10], windows.quality[..., :2], windows.context)
    network.to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        logits = network(windows.to(torch.device("meta")))
        with pytest.raises(RuntimeError, match="device"):
            logits + torch.ones(6)
    assert (logits.shape[::2], logits.device.type) == ((2, 6), "meta")


@pytest.mark.parametrize(
    ("layout", "device", "contiguous"),
    [("auto", "cpu", False), ("auto", "meta", True), ("contiguous", "cpu", True), ("channels-last", "meta", False)],
)
def test_eeg1d_is_channels_last_on_a_cpu_alone(layout, device, contiguous):
    recipe, seen = load_recipe("eeg1d-small", [f"model.memory_layout={layout}"]), []
    network = build_network(recipe).to(device)
    network.encoder.register_forward_pre_hook(lambda module, inputs: seen.append(inputs[0].is_contiguous()))
    network(noise(network, recipe, 2).to(torch.device(device)))
    assert seen == [contiguous]
    assert group_name(recipe) == group_name(load_recipe("eeg1d-small"))
