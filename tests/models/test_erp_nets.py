import copy

import pytest
import torch
from torch import nn

from bihemi.models.erp_nets import DeepConvNet, EEGNet
from bihemi.models.quick_layers import QuickDropout, QuickElu


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_quick_elu_has_elus_values_and_slopes():
    x = torch.tensor([-200, -3, -1e-3, 0, 1e-3, 2, 200.0], requires_grad=True)
    ours, theirs = QuickElu()(x), nn.ELU()(x)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(y @ torch.arange(7.0), x) for y in (ours, theirs)))


@pytest.mark.parametrize("p", [0.25, 0.3, 0.5])
def test_quick_dropout_drops_its_share_everywhere_and_keeps_the_mean(p):
    x = torch.ones(1, 8, 3, 20_001).contiguous(memory_format=torch.channels_last)
    y = QuickDropout(p)(x)
    assert len(y.unique()) == 2
    assert ((y == 0).float().mean(dim=-1) - p).abs().max() < 0.015
    assert y.mean() == pytest.approx(1, abs=0.005)
    assert QuickDropout(p).eval()(x) is x


@pytest.mark.parametrize("build", [EEGNet, DeepConvNet])
@pytest.mark.parametrize("training", [False, True])
def test_reordered_networks_give_what_their_layers_give_in_a_row(build, training):
    network, x = build(5), torch.randn(16, 5, 128)
    for module in network.modules():
        if isinstance(module, nn.BatchNorm2d):
            for tensor in (module.weight, module.bias, module.running_mean, module.running_var):
                nn.init.uniform_(tensor, 0.5, 1.5)
    network.train(training)
    for module in network.modules():
        if isinstance(module, nn.Dropout):
            module.eval()
    plain = copy.deepcopy(network)
    ours, theirs = network(x), nn.Sequential.forward(plain, x)
    torch.testing.assert_close(ours, theirs, atol=5e-3, rtol=5e-3)
    slopes = [
        torch.autograd.grad(y.square().sum(), each[1].weight)[0] for y, each in ((ours, network), (theirs, plain))
    ]
    assert (slopes[0] - slopes[1]).norm() < 0.01 * slopes[1].norm()
