"""Tuned blocks, memory layouts and checkpointing change how a step is computed, and nothing that it computes."""

import copy

import pytest
import timm
import torch
from timm.layers import MixedConv2d
from timm.models._efficientnet_blocks import DepthwiseSeparableConv, InvertedResidual, SqueezeExcite
from torch import nn
from torch.nn import functional

from benchmarks.traffic import Traffic
from bihemi.errors import BihemiError
from bihemi.hms.members.network import build_network
from bihemi.hms.recipe import group_name, load_recipe
from bihemi.models._tuned_blocks import tune_blocks
from bihemi.models._tuned_layers import avoid_silu_copies, gated_projection, pooled_relu, spatial_mean
from bihemi.models.network import WindowNetwork

LAYOUTS = pytest.mark.parametrize("layout", [torch.channels_last, torch.contiguous_format], ids=["last", "contiguous"])


def random_map(*shape, layout=torch.channels_last):
    return torch.randn(shape, dtype=torch.float64).contiguous(memory_format=layout).requires_grad_()


def step(function, *inputs, parameters=()):
    """The output and all gradients, and the bytes that were moved for them."""
    torch.manual_seed(0)
    with Traffic() as traffic:
        output = function(*inputs)
        upstream = torch.empty_like(output).copy_(torch.randn(output.shape))
        gradients = torch.autograd.grad(output, [*inputs, *parameters], upstream)
    return [output, *gradients], traffic.n_bytes.total()


def assert_same_for_less(tuned, plain, *inputs):
    (found, n_tuned), (expected, n_plain) = step(tuned, *inputs), step(plain, *inputs)
    torch.testing.assert_close(found, expected, atol=1e-12, rtol=1e-12)
    assert n_tuned < n_plain


@LAYOUTS
def test_a_gate_on_the_weights_equals_one_on_the_map(layout):
    weight = torch.randn(4, 24, dtype=torch.float64, requires_grad=True)
    x = random_map(3, 24, 9, 11, layout=layout)
    assert_same_for_less(
        lambda x, weight: gated_projection(x, spatial_mean(x).sigmoid(), weight),
        lambda x, weight: functional.conv2d(x * x.mean((2, 3), keepdim=True).sigmoid(), weight[..., None, None]),
        *(x, weight),
    )
    assert gated_projection(x, spatial_mean(x), weight).is_contiguous(memory_format=layout)


@LAYOUTS
@pytest.mark.parametrize("columns", [64, 71])
def test_pooled_relu_equals_its_two_layers(layout, columns):
    x = random_map(2, 4, 3, columns, layout=layout)
    assert_same_for_less(lambda x: pooled_relu(x, 8), lambda x: functional.avg_pool2d(x.relu(), (1, 8)), x)


def test_silu_makes_no_copy_in_training_and_is_still_in_place_in_prediction():
    plain, tuned = (nn.Sequential(nn.AvgPool2d(1), nn.SiLU(inplace=True)) for _ in range(2))
    assert avoid_silu_copies(tuned)
    assert_same_for_less(tuned, plain, random_map(2, 4, 3, 5))
    assert tuned[1](x := torch.randn(4)) is x


MIXED = {"dw_kernel_size": [3, 5, 7], "exp_kernel_size": [1, 1], "pw_kernel_size": [1, 1], "exp_ratio": 4}
GATED = {"se_layer": SqueezeExcite, "act_layer": nn.SiLU}
BLOCKS = {
    "mixed, gated": lambda: InvertedResidual(10, 10, **MIXED, **GATED, drop_path_rate=0.4),
    "mixed, strided": lambda: InvertedResidual(10, 14, **MIXED, stride=2, pad_type="same"),
    "gated": lambda: InvertedResidual(8, 8, exp_ratio=6, **GATED),
    "gated, on a small map": lambda: InvertedResidual(8, 400, exp_ratio=6, **GATED),
    "separable": lambda: DepthwiseSeparableConv(16, 16, **GATED, drop_path_rate=0.4),
}


@LAYOUTS
@pytest.mark.parametrize("name", BLOCKS)
def test_a_tuned_block_equals_timms(name, layout):
    torch.manual_seed(0)
    plain = BLOCKS[name]().double().to(memory_format=layout)
    for parameter in plain.parameters():
        nn.init.normal_(parameter, std=0.5)
    tuned = copy.deepcopy(plain)
    assert tune_blocks(tuned) and type(tuned) is not type(plain)
    x = random_map(4, next(plain.children()).in_channels, 21, 24, layout=layout)
    (found, n_tuned), (expected, n_plain) = (step(each, x, parameters=each.parameters()) for each in (tuned, plain))
    torch.testing.assert_close(found, expected, atol=1e-10, rtol=1e-10)
    torch.testing.assert_close(tuned.state_dict(), plain.state_dict(), atol=1e-12, rtol=1e-12)
    assert n_tuned < n_plain


def test_blocks_with_other_layers_stay_timms():
    blocks = nn.Sequential(
        InvertedResidual(8, 8, exp_kernel_size=3),
        InvertedResidual(8, 8, stride=2, aa_layer=nn.AvgPool2d),
        InvertedResidual(32, 32, norm_layer=nn.GroupNorm),
        InvertedResidual(8, 8, se_layer=lambda width, **_: MixedConv2d(width, width)),
    )
    assert not tune_blocks(blocks)
    assert not tune_blocks(timm.create_model("test_resnet"))


def network_for(name, *keys):
    torch.manual_seed(0)
    return build_network(load_recipe(name, [f"model.{key}" for key in keys]))


def trained_a_step(network, forward=None):
    """The logits, the gradients, and the state with batch norm's statistics."""
    torch.manual_seed(1)
    blank = network.blank_windows(4)
    logits = (forward or network)(blank._replace(signal=0.05 * torch.randn_like(blank.signal)))
    (logits * torch.randn_like(logits)).sum().backward()
    gradients = {name: each.grad for name, each in network.named_parameters() if each.grad is not None}
    return logits, gradients, network.state_dict()


AUTO = ("tuned_blocks=auto", "gradient_checkpointing=auto")
SMALL = {
    "eeg1d-small": AUTO,
    "squeezeformer-small": (*AUTO, "seconds=1"),
    "mixnet-small": (*AUTO, "trunk=mixnet_s", "drop_path=0.2", "mels=4", "zoom_hop=100"),
    "spec2d-small": (*AUTO, "trunk=test_efficientnet"),
    "canvas2d-small": (*AUTO, "tile_width=16"),
}


@pytest.mark.parametrize("name", SMALL)
def test_checkpointing_changes_no_gradient_and_no_running_statistic(name):
    expected = trained_a_step(network_for(name, *SMALL[name], "gradient_checkpointing=false"))
    assert {int(count) for key, count in expected[2].items() if "num_batches" in key} == {1}
    for key in ("gradient_checkpointing=true", "checkpointed_blocks=2"):
        torch.testing.assert_close(trained_a_step(network_for(name, *SMALL[name], key)), expected, atol=0, rtol=0)


def test_compiled_checkpointing_counts_each_batch_once():
    plain, checkpointed = network_for("eeg1d-small"), network_for("eeg1d-small", "checkpointed_blocks=1")
    checkpointed.encoder[1].compile(backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(trained_a_step(checkpointed)[2], trained_a_step(plain)[2], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", SMALL)
def test_every_alternative_has_the_same_result_and_name(name):
    def result(*keys):
        logits, gradients, _ = trained_a_step(network_for(name, *SMALL[name], *keys))
        return logits.detach(), torch.cat([each.flatten() for each in gradients.values()])

    usual, changes = result(), network_for(name, *SMALL[name]).alternatives()
    assert {"memory_layout": "contiguous"} in changes
    for key in (f"{key}={str(value).lower()}" for change in changes for key, value in change.items()):
        for found, expected in zip(result(key), usual, strict=True):
            assert (found - expected).norm() < 0.02 * expected.norm(), key  # in float32, ReLU's kinks move a little
        recipe = load_recipe(name, ["model.gradient_checkpointing=auto", f"model.{key}"])
        assert group_name(recipe) == group_name(load_recipe(name))


def test_only_keys_at_auto_have_alternatives():
    def keys(*given):
        return [key for change in network_for("mixnet-small", *AUTO, *given).alternatives() for key in change]

    assert keys("trunk=test_efficientnet") == ["tuned_blocks", "memory_layout", "checkpointed_blocks"]
    assert keys("trunk=test_efficientnet", "tuned_blocks=true", "checkpointed_blocks=3") == ["memory_layout"]
    assert keys("memory_layout=channels-last", "gradient_checkpointing=true") == []  # a ResNet has no tuned blocks
    assert {"memory_layout": "channels-last"} in network_for("eeg1d-small").to("meta").alternatives()


def kept_bytes(network, mixed=True):
    """What a forward pass keeps for the backward pass, apart from the inputs of checkpointed blocks."""
    kept = []
    with (
        torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.nbytes) or x, lambda x: x),
        torch.autocast("cpu", torch.bfloat16, enabled=mixed),
    ):
        network(network.blank_windows(2))
    return sum(kept)


@pytest.mark.parametrize("name", ["eeg1d-small", "squeezeformer-small", "spec2d-small"])
def test_checkpointing_more_frees_memory_until_nothing_is_left(name):
    network = network_for(name, *SMALL[name])
    sizes = [kept_bytes(network)]
    while network.checkpoint_more():
        sizes.append(kept_bytes(network))
    assert len(sizes) > 2 and sizes == sorted(set(sizes), reverse=True)
    assert sizes[-1] == kept_bytes(network_for(name, *SMALL[name], "gradient_checkpointing=true"))
    assert not network_for(name, "gradient_checkpointing=false").checkpoint_more()


def test_mixnet_light_starts_without_checkpointing_unless_it_is_given_a_zoom():
    with torch.device("meta"):
        light, zoomed = network_for("mixnet-light"), network_for("mixnet-light", "zoom_seconds=12")
    assert (light.usual_checkpointed_blocks, zoomed.usual_checkpointed_blocks) == (0, 6)
    assert light.checkpoint_more()


def test_a_model_that_checkpoints_some_blocks_checkpoints_all_in_float32():
    auto, every = (
        network_for("mixnet-small", *SMALL["mixnet-small"], f"gradient_checkpointing={value}")
        for value in ("auto", "true")
    )
    assert kept_bytes(auto) > kept_bytes(every)
    assert kept_bytes(auto, mixed=False) == kept_bytes(every, mixed=False)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["checkpointed_blocks=2"], "needs model.gradient_checkpointing=auto"),
        ([*AUTO, "checkpointed_blocks=-1"], "must not be negative"),
        (["trunk=vgg11", "gradient_checkpointing=true"], "vgg11 cannot checkpoint"),
    ],
)
def test_checkpointing_that_cannot_be_done_is_refused(keys, message):
    with pytest.raises(BihemiError, match=message), torch.device("meta"):
        network_for("canvas2d-small", *keys)


def test_a_new_model_has_its_largest_activation_measured():
    class Network(WindowNetwork):
        stream, span = "narrow", (0, 100)

        def __init__(self):
            super().__init__()
            self.layers = nn.Sequential(nn.Conv2d(2, 7, 1), nn.BatchNorm2d(7), nn.Flatten(), nn.Linear(7000, 6))

        def forward(self, windows):
            return self.layers(windows.signal).unsqueeze(1)

    network = Network()
    assert network.largest_activation == 7 * 10 * 100
    assert network.training and network.layers[1].num_batches_tracked == 0
