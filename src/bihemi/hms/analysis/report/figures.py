"""The report's pictures."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bihemi.hms.data.traces import CLASS_COLOURS, CLASS_NAMES, draw_traces
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.recipe import MARGIN, Expectations


def learning_curves(histories: dict[str, list[list[dict[str, Any]]]], expected: dict[str, Expectations]) -> Figure:
    """One line per member and one colour per recipe, with a band where published runs of it had their loss."""
    panels = {
        "loss": "Training loss",
        "vote_weighted_kl": "Validation: vote-weighted KL",
        "high_vote_kl": "Validation: high-vote KL",
    }
    figure = Figure((11, 3.6), layout="constrained")
    for axes, (key, title) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for colour, (group, members) in enumerate(histories.items()):
            for index, epochs in enumerate(members):
                values = np.array([epoch.get(key) for epoch in epochs], float)
                label = group.replace("$", r"\$") if index == 0 and key == "loss" else None
                axes.plot(np.arange(len(values)) + 1, values, f"C{colour}.-", lw=1, ms=3, label=label)
            if key == "loss" and (band := expected[group]).lowest_loss:
                label = f"expected of {group} ({band.source or 'by its recipe'})".replace("$", r"\$")
                fill = partial(axes.fill_between, np.arange(len(band.lowest_loss)) + 1, color=f"C{colour}", lw=0)
                fill(band.lowest_loss, band.highest_loss, alpha=0.45, label=label)
                margin = (1 - MARGIN) * np.array(band.lowest_loss), (1 + MARGIN) * np.array(band.highest_loss)
                fill(*margin, alpha=0.15)
        axes.set(title=title, xlabel="epoch")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.25)
        axes.set_ylim(0, min(axes.get_ylim()[1], 2.5))  # an early spike must not flatten the rest
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def confusion_and_calibration(targets: np.ndarray, probabilities: np.ndarray) -> Figure:
    """Both are (EEGs, 6)."""
    figure = Figure((11, 4.6), layout="constrained")
    confusion, calibration = figure.subplots(1, 2)
    counts = np.zeros((len(CLASS_NAMES),) * 2, int)
    np.add.at(counts, (targets.argmax(axis=1), probabilities.argmax(axis=1)), 1)
    by_row = counts / np.maximum(1, counts.sum(axis=1, keepdims=True))
    confusion.imshow(by_row, "Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        confusion.text(
            column, row, str(count), ha="center", va="center", color="w" if by_row[row, column] > 0.5 else "k"
        )
    confusion.set_xticks(range(len(CLASS_NAMES)), CLASS_NAMES)
    confusion.set_yticks(range(len(CLASS_NAMES)), CLASS_NAMES)
    confusion.set(title="Confusion (EEGs)", xlabel="most probable class", ylabel="most voted class")
    calibration.plot([0, 1], [0, 1], "k:", lw=1)
    for predicted, voted, name, colour in zip(probabilities.T, targets.T, CLASS_NAMES, CLASS_COLOURS, strict=True):
        bins = np.minimum((predicted * 8).astype(int), 7)
        points = [(predicted[bins == n].mean(), voted[bins == n].mean()) for n in range(8) if (bins == n).sum() >= 5]
        calibration.plot(*np.reshape(points, (-1, 2)).T, "o-", color=colour, label=name, ms=4)
    calibration.set(
        title="Calibration (bins of 5 EEGs or more)", xlabel="predicted probability", ylabel="share of votes"
    )
    calibration.legend(frameon=False)
    calibration.grid(alpha=0.25)
    return figure


def window(clip: Clip, start_seconds: float, counts: np.ndarray, probabilities: np.ndarray) -> Figure:
    figure = Figure((11, 5.4), layout="constrained")
    traces, bars = figure.subplots(1, 2, width_ratios=[4.2, 1])
    draw_traces(figure, traces, clip, start_seconds)
    places = np.arange(len(CLASS_NAMES))
    bars.barh(places - 0.2, counts / counts.sum(), 0.38, color="#27496d", label=f"{counts.sum():g} votes")
    bars.barh(places + 0.2, probabilities, 0.38, color="#56b4e9", label="predicted")
    bars.set_yticks(places, CLASS_NAMES)
    bars.set(xlim=(0, 1), ylim=(len(places) - 0.5, -0.5), xlabel="share")
    bars.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return figure
