"""What PLNet learnt, in space and in time; and the mean ERPs to hold that against."""

import re
import warnings

import mne
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bihemi.erp.classifier import Classifier
from bihemi.erp.trials import N_TIMES, Trials
from bihemi.models.erp_nets import PLNet

MILLISECONDS = 1000 * np.arange(N_TIMES) / N_TIMES
PERIOD_STARTS = PLNet.STRIDE * np.arange(PLNet.N_PERIODS)
_MOST_TRIALS = 1000  # enough for a mean, and one batch of them fits in memory


def scalp_positions(channels: list[str]) -> np.ndarray | None:
    """(n_chans, 3) in metres, if every name is in the 10-05 system."""
    known = {
        name.lower(): xyz
        for name, xyz in mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"].items()
    }
    known |= {old: known[new] for old, new in {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}.items()}
    keys = [name.lower().removeprefix("eeg").removesuffix("-ref").strip(" .") for name in channels]
    return np.array([known[key] for key in keys]) if set(keys) <= known.keys() and len(set(keys)) == len(keys) else None


def spatial_filters(plnet: Classifier) -> np.ndarray:
    """(25 periods, n_chans). A filter's sign is arbitrary, so each is turned to make its largest weight positive."""
    weights = plnet.arrays["spatial.weight"][:, 0, :, 0]
    return weights * np.sign(np.take_along_axis(weights, np.abs(weights).argmax(axis=1)[:, None], axis=1))


def saliency(plnet: Classifier, trials: Trials) -> np.ndarray:
    """(n_chans, n_times): the gradient of the target logit with respect to the input, averaged over target trials."""
    x = torch.tensor(plnet.standardise(trials.microvolts[trials.is_target][:_MOST_TRIALS]), requires_grad=True)
    (gradient,) = torch.autograd.grad(plnet.network()(x).diff().sum(), x)
    return gradient.mean(dim=0).numpy()


def erp_figure(trials: Trials) -> Figure:
    """The mean of each class, at the eight electrodes where they differ most."""
    target, other = trials.microvolts[trials.is_target].mean(axis=0), trials.microvolts[~trials.is_target].mean(axis=0)
    shown = np.sort(np.argsort(-np.abs(target - other).max(axis=1))[:8])
    figure = Figure((11, 1 + 2.4 * ((len(shown) + 3) // 4)), layout="constrained")
    grid = figure.subplots((len(shown) + 3) // 4, min(4, len(shown)), sharex=True, sharey=True, squeeze=False)
    for axes, channel in zip(grid.flat, shown, strict=False):
        axes.plot(MILLISECONDS, target[channel], color="#d55e00", label=f"target ({trials.is_target.sum()})")
        axes.plot(MILLISECONDS, other[channel], color="#0072b2", label=f"non-target ({(~trials.is_target).sum()})")
        axes.set_title(trials.channels[channel], parse_math=False)
        axes.grid(alpha=0.25)
    for axes in grid.flat[len(shown) :]:
        axes.remove()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    figure.suptitle("Mean ERPs where the classes differ most", x=0.01, ha="left")
    figure.supxlabel("ms after the stimulus", fontsize=10)
    figure.supylabel("\u00b5V", fontsize=10)
    return figure


def _by_electrode(
    figure: Figure, axes: Axes, values: np.ndarray, span: tuple[float, float], channels: list[str]
) -> None:
    limit = np.abs(values).max()
    image = axes.imshow(
        values, "RdBu_r", aspect="auto", vmin=-limit, vmax=limit, extent=(*span, len(channels) - 0.5, -0.5)
    )
    axes.set_yticks(range(len(channels)), channels, fontsize=min(10, 360 / len(channels)), parse_math=False)
    figure.colorbar(image, ax=axes, fraction=0.03, pad=0.01)


def map_figure(plnet: Classifier) -> Figure:
    """Scalp maps; or, for electrodes that are too few or of unknown position, a table of colours."""
    weights, positions = spatial_filters(plnet), scalp_positions(plnet.channels)
    starts, length = MILLISECONDS[PERIOD_STARTS], MILLISECONDS[PLNet.KERNEL]
    figure = Figure((10, 10.5), layout="constrained")
    figure.suptitle("PLNet's spatial filter for each period (one colour scale; each sign is arbitrary)")
    if positions is None or len(positions) < 4:
        axes = figure.subplots()
        _by_electrode(figure, axes, weights.T, (length / 2, starts[-1] + length / 2), plnet.channels)
        axes.set_xlabel("middle of the period, ms")
        return figure
    # The maps are triangulated, which fails when a few electrodes lie exactly on one circle, as a headband's do.
    positions = positions + np.random.default_rng(0).normal(0, 2e-4, positions.shape)
    info = mne.create_info(len(positions), N_TIMES, "eeg")
    info.set_montage(
        mne.channels.make_dig_montage(dict(zip(info.ch_names, positions, strict=True)), coord_frame="head"),
        verbose="error",
    )
    limit = np.abs(weights).max()
    for axes, values, start in zip(figure.subplots(5, 5).flat, weights, starts, strict=True):
        with warnings.catch_warnings(action="ignore"):
            image, _ = mne.viz.plot_topomap(
                values, info, axes=axes, vlim=(-limit, limit), cmap="RdBu_r", contours=0, sphere=0.095, show=False
            )
        axes.set_title(f"{start:.0f} to {start + length:.0f} ms", fontsize=9)
    figure.colorbar(image, ax=figure.axes, fraction=0.02, label="weight")
    return figure


def _pz_row(channels: list[str]) -> int | None:
    """Return the place of Pz among the channels, in any spelling, or None if there is no such electrode."""
    for row, name in enumerate(channels):
        words = [word for word in re.findall(r"[a-z\d]+", name.lower()) if word not in ("eeg", "raw")]
        if words[:1] == ["pz"]:
            return row
    return None


def saliency_figure(plnet: Classifier, trials: Trials) -> Figure:
    """Draw the `saliency` over time: as a mean, at Pz as in the paper if there is one, and for each electrode."""
    gradient = saliency(plnet, trials)
    pz = _pz_row(plnet.channels)
    curve_heights = [2.0] if pz is None else [2.0, 2.0]
    heights = [*curve_heights, 2 + min(4, len(plnet.channels) / 12)]
    figure = Figure((10, 0.5 + sum(heights)), layout="constrained")
    *curves, detail = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    curves[0].plot(MILLISECONDS, np.abs(gradient).mean(axis=0), "k")
    curves[0].set(title="PLNet's saliency: the input gradient, averaged over target trials", ylabel="mean size", ylim=0)
    if pz is not None:
        curves[1].plot(MILLISECONDS, gradient[pz], "k")
        curves[1].axhline(0, color="grey", linewidth=0.5)
        curves[1].set_ylabel("at Pz")
    for axes in curves:
        axes.grid(alpha=0.25)
    _by_electrode(figure, detail, gradient, (0, 1000), plnet.channels)
    detail.set_xlabel("ms after the stimulus")
    return figure
