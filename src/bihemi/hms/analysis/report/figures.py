"""Draw the report's pictures."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bihemi.hms.data.traces import CLASS_COLOURS, CLASS_NAMES, draw_traces
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.recipe import MARGIN, Expectations

_CURVE_TITLES = {
    "loss": "Training loss",
    "vote_weighted_kl": "Validation: vote-weighted KL",
    "high_vote_kl": "Validation: high-vote KL",
}
_CALIBRATION_BINS = 8
_FEWEST_EEGS_IN_A_BIN = 5

History = list[dict[str, Any]]  # what a member's log holds for each epoch


def _plain_text(label: str) -> str:
    """Escape the dollar signs, between which matplotlib would read a formula."""
    return label.replace("$", r"\$")


def _draw_expected_loss(axes: Axes, group: str, expected: Expectations, colour: str) -> None:
    """Draw the range of published runs as a dark band, and the margin outside which training warns as a light one."""
    epochs = np.arange(len(expected.lowest_loss)) + 1
    lowest = np.array(expected.lowest_loss)
    highest = np.array(expected.highest_loss)
    label = _plain_text(f"expected of {group} ({expected.source or 'by its recipe'})")
    axes.fill_between(epochs, lowest, highest, color=colour, lw=0, alpha=0.45, label=label)
    axes.fill_between(epochs, (1 - MARGIN) * lowest, (1 + MARGIN) * highest, color=colour, lw=0, alpha=0.15)


def learning_curves(histories: dict[str, list[History]], expected: dict[str, Expectations]) -> Figure:
    """Draw a line for each member, in its group's colour, and a band where published runs of it had their loss.

    Both arguments are keyed by the group's name.
    """
    figure = Figure((11, 3.6), layout="constrained")
    for axes, (key, title) in zip(figure.subplots(1, 3), _CURVE_TITLES.items(), strict=True):
        for group_index, (group, group_histories) in enumerate(histories.items()):
            colour = f"C{group_index}"
            for member_index, history in enumerate(group_histories):
                values = np.array([epoch.get(key) for epoch in history], float)
                is_in_legend = member_index == 0 and key == "loss"
                label = _plain_text(group) if is_in_legend else None
                axes.plot(np.arange(len(values)) + 1, values, f"{colour}.-", lw=1, ms=3, label=label)
            if key == "loss" and expected[group].lowest_loss:
                _draw_expected_loss(axes, group, expected[group], colour)
        axes.set(title=title, xlabel="epoch")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.25)
        _, top = axes.get_ylim()
        axes.set_ylim(0, min(top, 2.5))  # an early spike must not flatten the rest
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def confusion_counts(targets: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Count the rows by their most voted and their most probable class, (6, 6). Both arguments are (rows, 6)."""
    counts = np.zeros((len(CLASS_NAMES), len(CLASS_NAMES)), int)
    np.add.at(counts, (targets.argmax(axis=1), probabilities.argmax(axis=1)), 1)
    return counts


def draw_confusion(axes: Axes, counts: np.ndarray, title: str) -> None:
    """Draw what `confusion_counts` gave, (6, 6), shaded by each count's share of its row."""
    n_classes = len(CLASS_NAMES)
    row_shares = counts / np.maximum(1, counts.sum(axis=1, keepdims=True))
    axes.imshow(row_shares, "Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if row_shares[row, column] > 0.5 else "black"
        axes.text(column, row, str(count), ha="center", va="center", color=colour)
    axes.set_xticks(range(n_classes), CLASS_NAMES)
    axes.set_yticks(range(n_classes), CLASS_NAMES)
    axes.set(title=title, xlabel="most probable class", ylabel="most voted class")


def _draw_calibration(axes: Axes, targets: np.ndarray, probabilities: np.ndarray) -> None:
    axes.plot([0, 1], [0, 1], "k:", lw=1)
    for predicted, voted, name, colour in zip(probabilities.T, targets.T, CLASS_NAMES, CLASS_COLOURS, strict=True):
        bins = np.minimum((predicted * _CALIBRATION_BINS).astype(int), _CALIBRATION_BINS - 1)
        mean_predicted = []
        mean_voted = []
        for index in range(_CALIBRATION_BINS):
            in_bin = bins == index
            if in_bin.sum() >= _FEWEST_EEGS_IN_A_BIN:
                mean_predicted.append(predicted[in_bin].mean())
                mean_voted.append(voted[in_bin].mean())
        axes.plot(mean_predicted, mean_voted, "o-", color=colour, label=name, ms=4)
    title = f"Calibration (bins of {_FEWEST_EEGS_IN_A_BIN} EEGs or more)"
    axes.set(title=title, xlabel="predicted probability", ylabel="share of votes")
    axes.legend(frameon=False)
    axes.grid(alpha=0.25)


def confusion_and_calibration(targets: np.ndarray, probabilities: np.ndarray) -> Figure:
    """Draw the confusion matrix beside each class's calibration curve. Both arguments are shares, (EEGs, 6)."""
    figure = Figure((11, 4.6), layout="constrained")
    confusion, calibration = figure.subplots(1, 2)
    draw_confusion(confusion, confusion_counts(targets, probabilities), "Confusion (EEGs)")
    _draw_calibration(calibration, targets, probabilities)
    return figure


def window(clip: Clip, start_seconds: float, counts: np.ndarray, probabilities: np.ndarray) -> Figure:
    """Draw a window's labelled 10 s, which begin at `start_seconds`, beside its six vote counts and probabilities."""
    figure = Figure((11, 5.4), layout="constrained")
    traces, bars = figure.subplots(1, 2, width_ratios=[4.2, 1])
    draw_traces(figure, traces, clip, start_seconds)
    positions = np.arange(len(CLASS_NAMES))
    bars.barh(positions - 0.2, counts / counts.sum(), 0.38, color="#27496d", label=f"{counts.sum():g} votes")
    bars.barh(positions + 0.2, probabilities, 0.38, color="#56b4e9", label="predicted")
    bars.set_yticks(positions, CLASS_NAMES)
    bars.set(xlim=(0, 1), ylim=(len(positions) - 0.5, -0.5), xlabel="share")
    bars.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return figure
