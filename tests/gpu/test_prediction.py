"""How members predict on the fake cards. Run as a module, this file prints what the test looks at."""

import json
import math

import numpy as np
import pytest
import torch
from scipy.special import softmax
from torch._prims_common import suggest_memory_format

from bihemi.hms.learning.trial.sample import noise_task
from bihemi.hms.members.predictor import Predictor
from bihemi.hms.recipe import load_recipe
from bihemi.training.devices import CPU, usable_devices
from tests.gpu.cards import needs_fake_cards, on_cards

FP32 = "test_precision=fp32"
CASES = {
    "mirrored": ("rawimage-b5-small", []),
    "depthwise": ("mixnet-light-small", ["model.trunk=mixnet_s"]),
    "one plane": ("mixnet-light-small", ["model.differences=false"]),
    "one plane of ablation2d": ("ablation2d-small", [FP32, "model.cqm=none"]),
    "stem": ("squeezeformer-small", []),
    "chosen for training": ("eeg1d-small", [FP32, "model.memory_layout=channels-last"]),
    "half": ("vipeegnet-small", []),
    "overflow": ("vipeegnet-small", []),
}


def overflow_in_half(layer, inputs, output):
    return output * math.nan if torch.is_autocast_enabled("cuda") else output


def observe(case):
    """Return the conditions that the convolutions ran under on the cards, and the distance from the CPU."""
    recipe = load_recipe(*CASES[case])
    network, task = noise_task(recipe, 2)
    conditions = set()

    def note(layer, inputs):
        if inputs[0].is_cuda:
            layouts = {suggest_memory_format(each) for each in (inputs[0], layer.weight)}
            layout = "channels-last" if torch.channels_last in layouts else "contiguous"
            precision = "fp16" if torch.is_autocast_enabled("cuda") else "fp32"
            cudnn = torch.backends.cudnn
            conditions.add(f"{precision} {layout} {cudnn.conv.fp32_precision} benchmark={cudnn.benchmark}")

    convolutions = [layer for layer in network.modules() if isinstance(layer, torch.nn.Conv2d)]
    for layer in convolutions:
        layer.register_forward_pre_hook(note)
    if case == "overflow":
        convolutions[0].register_forward_hook(overflow_in_half)
    on_gpus = Predictor(network, recipe, usable_devices("cuda"))
    on_gpus.batch_sizes = [1, 1]
    found = softmax(on_gpus(task.clips), axis=1)
    expected = softmax(Predictor(network, recipe, [CPU])(task.clips), axis=1)
    return sorted(conditions), float(np.abs(found - expected).max())


@pytest.mark.slow
@needs_fake_cards
def test_float32_is_contiguous_and_no_tf32_while_half_precision_stays_channels_last():
    printed = on_cards("-m", __name__)
    full = "fp32 contiguous ieee benchmark=False"
    half = "fp16 channels-last ieee benchmark=False"
    results = json.loads(printed.splitlines()[-1])
    conditions = {case: seen for case, (seen, _) in results.items()}
    assert conditions == {case: [full] for case in CASES} | {"half": [half], "overflow": [half, full]}
    for case, (_, distance) in results.items():
        assert distance < (0.01 if case == "half" else 1e-4), case


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.backends.cudnn.benchmark = True
    print(json.dumps({case: observe(case) for case in CASES}))
