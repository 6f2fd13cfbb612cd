"""Write an untrained stand-in for the download of the third place's ensemble.

    python standin_weights.py RECORDED_DIR OUT_DIR [--seed 0] [--members 2]

The checkpoints go to OUT_DIR/pytorch/<cfg>/1/<cfg>/fold<F>/checkpoint_last_seed<N>.pth, and one member of all nine
configurations takes 284 MB. A member depends on the seed, its configuration and its position, but not on --members.

Trunks come from the recorded mixnet and squeezeformer weights, or from a fixed draw where those do not fit, and are
perturbed for each member. RECORDED_DIR/third_place/standin_base.safetensors supplies the rest: tensor names and shapes,
windows and filter banks, batch-norm statistics that suit each input, and a summary of the features for the heads.
"""

import argparse
import json
from collections import OrderedDict, defaultdict
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from safetensors import safe_open
from safetensors.numpy import load_file

# For each configuration: the recorded weights that it starts from, its entries in the base file, and its epochs.
CONFIGURATIONS = {
    "cfg_1": ("mixnet", "cfg_1", 12),
    "cfg_2a": ("squeezeformer", "cfg_2a", 30),
    "cfg_2b": ("squeezeformer", "cfg_2b", 30),
    "cfg_3": (None, "cfg_3", 12),
    "cfg_4": ("mixnet", "cfg_4", 12),
    "cfg_5a": ("mixnet", "cfg_5a", 16),
    "cfg_5b": ("mixnet", "cfg_5a", 16),
    "cfg_5c": ("mixnet", "cfg_5a", 16),
    "cfg_5d": ("mixnet", "cfg_5d", 16),
}
PERTURBATION = 0.01  # of each trained value, relative to itself
BUFFERS = ("running_mean", "running_var", "num_batches_tracked", "spectrogram.window", "mel_scale.fb")


def noise(rng, shape):
    """Uniform, with mean 0 and variance 1."""
    return (rng.random(shape) - 0.5) * 12**0.5


def drawn(layout):
    """A trunk that no recorded file fits. It is the same for every seed, so that the stored statistics hold."""
    rng, tensors = np.random.default_rng(3), {}
    for name, shape in layout:
        x = noise(rng, shape)
        projection = ".bn3." in name or ".0.0.bn2." in name
        if len(shape) > 1:
            tensors[name] = x / np.prod(shape[1:]) ** 0.5
        elif name.endswith("weight"):
            tensors[name] = (1 + 0.15 * x) * (0.5 if projection else 1)
        elif name.endswith("bias"):
            tensors[name] = 0.075 * x if projection else 0.12 + 0.22 * x
        else:
            tensors[name] = np.full(shape, 2.75 if name == "global_pool.p" else 1)
    return tensors


def starting_point(recorded, configuration):
    """Return a configuration's unperturbed tensors in the original's order, and its entries in the base file."""
    source, key, _ = CONFIGURATIONS[configuration]
    with safe_open(recorded / "third_place/standin_base.safetensors", "numpy") as file:
        layout = json.loads(file.metadata()["layouts"])[key]
        names = file.keys()
        own = {name.split("/")[1]: file.get_tensor(name) for name in names if name.startswith(key + "/")}
    tensors = (load_file(recorded / source / "weights.safetensors") if source else drawn(layout)) | own
    return {name: tensors[name] for name, _ in layout}, own


def member(start, own, seed, index, position):
    """Return one member's tensors. Heads share a part, so that averaging does not flatten the predictions."""
    rng, tensors = np.random.default_rng([seed, 2, index, position]), {}
    for name, value in start.items():
        fixed = name.endswith(BUFFERS)
        tensors[name] = value if fixed else value.astype(np.float64) * (1 + PERTURBATION * noise(rng, value.shape))

    shape = (6, len(own["centre"]) + 1)  # the last column shifts the classes
    shared, configured = (noise(np.random.default_rng(key), shape) for key in ([seed, 0], [seed, 1, index]))
    head = 0.75 * shared + 0.6 * configured + 0.4 * noise(rng, shape)
    weight = head[:, :-1] / own["spread"]
    weight -= (weight * own["dominant"]).sum(axis=1, keepdims=True) * own["dominant"]  # or loud windows would saturate
    tensors["head.weight"], tensors["head.bias"] = weight, 0.7 * head[:, -1] - (weight * own["centre"]).sum(axis=1)
    return OrderedDict(
        (name, torch.tensor(value, dtype=torch.int64 if name.endswith("tracked") else torch.float32))
        for name, value in tensors.items()
    )


def checkpoint(tensors, configuration):
    """Add what training saves. A real optimiser holds moments for every trained tensor; this one for the last alone."""
    source, _, epochs = CONFIGURATIONS[configuration]
    rate, steps = 1e-3 if source == "squeezeformer" else 1.2e-3, 200 * epochs
    count = sum(not name.endswith(BUFFERS) for name in tensors)
    moments = {"step": torch.tensor(float(steps)), "exp_avg": torch.zeros(6), "exp_avg_sq": torch.full((6,), 1e-4)}
    group = {"lr": 0.0, "betas": (0.9, 0.999), "eps": 1e-8, "weight_decay": 0.0, "amsgrad": False, "maximize": False}
    group |= {"foreach": None, "capturable": False, "differentiable": False, "fused": None, "initial_lr": rate}
    scheduler = {"base_lrs": [rate], "last_epoch": steps, "verbose": False, "_step_count": steps + 1}
    scheduler |= {"_get_lr_called_within_step": False, "_last_lr": [0.0], "lr_lambdas": [None]}
    optimizer = {"state": {count - 1: moments}, "param_groups": [group | {"params": list(range(count))}]}
    content = {"model": tensors, "optimizer": optimizer, "epoch": epochs - 1, "scheduler": scheduler}
    if configuration != "cfg_1":  # which trains in float32
        scaler = {"scale": 16384.0, "growth_factor": 2.0, "backoff_factor": 0.5, "growth_interval": 2000}
        content["scaler"] = scaler | {"_growth_tracker": 100}
    return content


def save(content, path):
    """Mark the tensors as a GPU's, as in the real files. Without a GPU they load only with `map_location`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with mock.patch("torch.serialization.location_tag", lambda storage: "cuda:0"):
        torch.save(content, path)


def write(recorded, out, seed=0, members=2, configurations=tuple(CONFIGURATIONS)):
    """Write the chosen configurations, each as it is in the whole download. Return each one's checkpoint files."""
    files = defaultdict(list)
    for configuration in configurations:
        index = list(CONFIGURATIONS).index(configuration)
        start, own = starting_point(Path(recorded), configuration)
        numbers = np.random.default_rng([seed, 3, index]).permutation(1_000_000)
        for position in range(members):
            # Some configurations use the four folds, and the others hold full-data runs side by side.
            fold = position % 4 if index % 2 else -1
            folder = Path(out, "pytorch", configuration, "1", configuration, f"fold{fold}")
            content = checkpoint(member(start, own, seed, index, position), configuration)
            files[configuration].append(folder / f"checkpoint_last_seed{numbers[position]}.pth")
            save(content, files[configuration][-1])
            # Training leaves its validation predictions beside each checkpoint. They are not weights.
            predictions = defaultdict(list, loss=torch.ones(1), logits=torch.zeros(4, 6))
            save(predictions, folder / f"val_data_seed{numbers[position]}.pth")
    return dict(files)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recorded", type=Path, help="the folder that holds mixnet/, squeezeformer/ and third_place/")
    parser.add_argument("out", type=Path, help="the folder to write")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--members", type=int, default=2, help="checkpoints for each configuration")
    write(**vars(parser.parse_args()))
