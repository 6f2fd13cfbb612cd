"""What is recorded. Each case is a function that returns named arrays."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
import torch
from timm.layers import DropPath
from torch import nn

from bihemi.dsp.conditioning import Preprocessing
from bihemi.hms.data.labels import with_votes
from bihemi.hms.inputs import AugmentTable, cut_windows, kind_of
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.inputs.electrodes import unpack
from bihemi.hms.learning.vote_task import Step, VoteTask, vote_loss
from bihemi.hms.members.network import build_network, view_of
from bihemi.hms.recipe import load_recipe
from bihemi.training.allocator import keep_freed_memory
from tests.golden.seeded import clips, context, encoded, generator, seed_weights

# The windows in a training batch. A head that normalises over the batch alone needs several.
PUBLISHED = {"eeg1d": 3, "spec2d": 3, "ablation2d": 1, "vipeegnet": 1, "mixnet": 1, "squeezeformer": 2}
PUBLISHED["rawimage-b5"] = 1
OUR_OWN = dict.fromkeys(["canvas2d-small", "rawimage-small", "filterbank-small", "scalogram-small", "seqclr-small"], 4)
AUGMENTATIONS = {
    "eeg1d": "swap permute mask hide_context shift_seconds recut_seconds cutmix mixup",
    "squeezeformer": "swap shuffle_rows reverse_rows refilter blank drop_one shift_seconds recut_seconds reverse_time "
    "negate drop_several move_centre",
}


def stream(name, quality="gof"):
    preprocessing = Preprocessing(name, quality)
    if name == "bipolar":
        return {"signal": encoded(preprocessing)}
    return dict(zip(("signal", "quality"), unpack(encoded(preprocessing), preprocessing), strict=True))


def vote_counts(totals):
    """(rows, 2 heads, 6). The second head has 12 votes in every row."""
    rng = generator("votes")
    return np.array([[rng.multinomial(n, [0.4, 0.25, 0.15, 0.1, 0.05, 0.05]) for n in (total, 12)] for total in totals])


def votes(totals):
    """The targets, (rows, 2 heads, 6), and the totals as shares of the most votes that a row can have."""
    counts = torch.tensor(vote_counts(totals), dtype=torch.float32)
    return counts / counts.sum(dim=-1, keepdim=True), counts.sum(dim=-1) / 28


def whole_view(recipe):
    return View(recipe.preprocessing, (0, 2000), recipe.preprocessing.stream != "bipolar", recipe.bandpass)


def windows(name):
    """Without augmentation: one within its recording, and one that stands alone as in the test set."""
    recipe = load_recipe(name)
    first, second = clips(recipe, 2)
    return cut_windows([first, second._replace(alone=True)], whole_view(recipe))._asdict()


def augmented(recipe, table, n_batches):
    """Batches of four windows, joined."""
    kind, rng, batches = kind_of(recipe.preprocessing.stream), np.random.default_rng(0), []
    for _ in range(n_batches):
        variations = [kind.draw_variation(table, rng) for _ in range(4)]
        batch = kind.cut(clips(recipe, 4), whole_view(recipe), variations)
        targets, weights = votes([3, 5, 12, 20])
        kind.mix_batch(batch, targets, weights, table, rng)
        batches.append(batch._asdict() | {"targets": targets, "weights": weights})
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}


def recipe_batches(name):
    recipe = load_recipe(name)
    return augmented(recipe, recipe.augment, 4)


def one_augmentation(name, key):
    none = AugmentTable(swap=0, permute=0, mask=0, hide_context=0)
    return augmented(load_recipe(name), replace(none, **{key: 3.0 if key.endswith("seconds") else 1.0}), 2)


def vote_task(recipe, totals):
    """A task without mixing, whose even rows have the `vote_counts` of these totals.

    The second head learns the mean votes of an EEG. So each EEG has a second row, never drawn, that makes up that mean.
    """
    own, mean = vote_counts(totals).swapaxes(0, 1)
    rows, counts = np.arange(2 * len(totals)), np.stack([own, 2 * mean - own], axis=1).reshape(-1, 6)
    labels = with_votes(pl.DataFrame({"eeg_id": rows // 2, "eeg_sub_id": rows % 2}), counts)
    unmixed = replace(recipe, augment=replace(recipe.augment, cutmix=0.0, mixup=0.0))
    view = View(Preprocessing(), (0, 1), context=False)  # the loss does not look at the windows
    return VoteTask(
        unmixed, view, labels, [Clip(encoded(view.preprocessing), 0)] * len(rows), np.zeros(len(rows), bool)
    )


def losses(name):
    """At each epoch, for rows on both sides of every threshold of votes, and with some confident mistakes."""
    recipe = load_recipe(name)
    task, rows = vote_task(recipe, [1, 2, 3, 3, 7, 8, 9, 10, 15, 28]), np.arange(0, 20, 2)
    logits = torch.tensor(generator("logits").normal(0, 6, (10, 2, 6)), dtype=torch.float32, requires_grad=True)
    found = []
    for epoch in range(recipe.epochs):
        batch = task.batch(Step(rows, rows, epoch), np.random.default_rng(0))
        found.append(task.loss(lambda windows: logits, batch, recipe.stage_at(epoch)[0]))
    return {"by epoch": torch.stack(found), "slopes": torch.autograd.grad(sum(found), logits)[0]}


def model(name, count):
    """A training step without dropout, and then a prediction with the statistics of that step, as members predict."""
    keep_freed_memory()  # as training does; it halves the time
    recipe = load_recipe(name)
    network, rates = seed_weights(build_network(recipe)), []
    for module in network.modules():
        if isinstance(module, nn.Dropout | DropPath):
            rates.append(module.p if isinstance(module, nn.Dropout) else module.drop_prob)
            module.eval()
        if isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d):
            module.momentum = 1.0
    view, chosen = view_of(network, recipe), clips(recipe, count + 1)
    batch, found = cut_windows(chosen[:count], view), {"dropout rates": rates}
    if network.stream == "bipolar":  # the two augmentations that the network carries out itself
        batch.kept[0, 1, 2], batch.centre[0] = 0, 3100
    if hasattr(network, "images"):
        image = network.images(batch)
        found["image"] = image if torch.is_tensor(image) else torch.stack(image)
    found["training logits"] = network(batch)
    if name in PUBLISHED:  # the small trunk's max pooling meets ties, and rounding decides where their gradient goes
        vote_loss(found["training logits"], *votes([12] * count)).backward()
        trained = [parameter for _, parameter in sorted(network.named_parameters()) if parameter.requires_grad]
        found["gradient"] = torch.cat([parameter.grad.flatten() for parameter in trained])
    with torch.no_grad():
        network.after_update()
        network.eval().fold_batch_norm()
        return found | {"predicted logits": network(cut_windows(chosen[count:], view))}


CASES = {
    "streams": {name: partial(stream, name) for name in ("narrow", "wide", "unfiltered", "repaired", "bipolar")}
    | {"narrow with lof": partial(stream, "narrow", "lof"), "context": lambda: {"decibels": context()}}
    | {f"windows of {name}": partial(windows, name) for name in (*PUBLISHED, "rawimage")},
    "batches": {name: partial(recipe_batches, name) for name in PUBLISHED}
    | {
        f"{key} alone for {name}": partial(one_augmentation, name, key)
        for name, keys in AUGMENTATIONS.items()
        for key in keys.split()
    },
    "losses": {name: partial(losses, name) for name in PUBLISHED},
    "models": {name: partial(model, name, count) for name, count in (PUBLISHED | OUR_OWN).items()},
}
