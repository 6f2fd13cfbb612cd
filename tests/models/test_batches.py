"""What a network is handed, and how large it says that it grows."""

import pytest
import torch

from bihemi.hms.members.network import build_network
from bihemi.hms.recipe import load_recipe
from bihemi.models.network import WindowNetwork


@pytest.mark.parametrize("name", ["eeg1d-small", "vipeegnet-small"])
def test_a_batch_may_be_a_plain_list_or_tuple_and_moves_as_a_tensor_does(name):
    network = build_network(load_recipe(name)).eval()
    windows = network.blank_windows(2)
    windows.signal.normal_(0, 0.05)
    moved = [windows.to("cpu", non_blocking=each) for each in (True, False)]
    for batch in (list(windows), tuple(windows), *moved):
        assert torch.equal(network(batch), network(windows))
    with pytest.raises(TypeError, match=r"must be the tensors signal, .*Windows, Tensor"):
        network([windows, torch.zeros(2, 6)])  # with its targets, as a loader gives it


# mixnet-5b and mixnet-5c have the shapes of mixnet.
FULL_SIZE = ["mixnet", "mixnet-1", "mixnet-4", "mixnet-5d", "mixnet-light", "rawimage-b5"]
SMALL = ["mixnet-small", "mixnet-light-small", "rawimage-b5-small"]


@pytest.mark.parametrize("name", SMALL + [pytest.param(name, marks=pytest.mark.slow) for name in FULL_SIZE])
def test_the_largest_activation_is_estimated_as_a_whole_window_measures_it(name):
    network = build_network(load_recipe(name))
    measured = WindowNetwork.largest_activation.func(network)
    print(name, network.largest_activation, measured)
    assert network.largest_activation == pytest.approx(measured, rel=0.02)
