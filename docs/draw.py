"""Draw docs/method.png and docs/inputs.png. Run it as `python docs/draw.py`.

Both show one simulated window, which passes through the package's own preprocessing and networks.
"""

import io
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image

from bihemi.dsp.conditioning import FRAME_RATE, SFREQ, WINDOW_SECONDS, Preprocessing, condition
from bihemi.dsp.montage import DERIVATIONS, ELECTRODES, derivation_name
from bihemi.hms.data.spectrograms import chain_power
from bihemi.hms.inputs import cut_windows, encode
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.inputs.context import standardise_context
from bihemi.hms.members.network import build_network, view_of
from bihemi.hms.recipe import load_recipe
from bihemi.hms.simulator.background import Patient, background
from bihemi.hms.simulator.patterns import draw_pattern
from bihemi.hms.simulator.scalp import POSITIONS, band_noise, plateau
from bihemi.storage.images import png

SEED = 5
LOOSE = "C4"
CHAINS = ("lateral", "parasagittal")
LABELLED = (20, 30)  # the seconds of a window that the experts vote on
LEFT, RIGHT, GREY = "#0072b2", "#009e73", "#555555"
QUALITY = LinearSegmentedColormap.from_list("quality", [(0, "#e41a1c"), (0.3, "#f59b23"), (0.7, "#27496d"), (1, "k")])


class Example:
    """Periodic discharges on the left, and an electrode on the right that comes loose for four seconds."""

    def __init__(self) -> None:
        rng, n_times, start = np.random.default_rng(SEED), 600 * SFREQ, 275
        patient = Patient(microvolts=10, knee_hz=4, slope=1.3, rhythm_hz=8, focus=np.array([-0.85, 0.0]))
        pattern = draw_pattern(rng, "lpd", patient, (start + LABELLED[0], start + LABELLED[1]), n_times)
        x = background(rng, patient, patient.microvolts, n_times) + 0.7 * patient.microvolts * pattern.signal
        failing = plateau(start + 23, start + 27, 0.1, n_times)
        x[ELECTRODES.index(LOOSE)] += 120 * failing * band_noise(rng, 0.5, 4, n_times)
        self.microvolts = x[:, start * SFREQ : (start + WINDOW_SECONDS) * SFREQ].astype(np.float32)
        # The competition's chains are LL, RL, LP, RP, and a network wants them by hemisphere.
        self.context = standardise_context(chain_power(x).reshape(-1, 2, 2, 100).swapaxes(1, 2))

    def seen_by(self, name: str) -> tuple[Any, Any]:
        """A recipe's untrained network, and the batch of one window that it is given."""
        recipe = load_recipe(name)
        network = build_network(recipe).eval()
        clip = Clip(encode(self.microvolts, recipe.preprocessing), 0, self.context)
        return network, cut_windows([clip], view_of(network, recipe))


def draw_traces(
    axes: Axes, millivolts: np.ndarray, seconds: tuple[float, float], names: list[str], quality: Any = None
) -> None:
    """One line for each row, negative up and 150 microvolts apart, coloured by `quality` if there is one."""
    time = np.linspace(*seconds, millivolts.shape[1], endpoint=False)
    for row, signal in enumerate(millivolts):
        points = np.c_[time, row + (signal / 0.15).clip(-1.5, 1.5)]
        if quality is None:
            axes.plot(*points.T, color="k", lw=0.5)
            continue
        steps = list(np.stack([points[:-1], points[1:]], axis=1))
        axes.add_collection(LineCollection(steps, array=quality[row, 1:], cmap=QUALITY, norm=Normalize(0, 1), lw=0.9))
    axes.set(xlim=seconds, ylim=(len(names), -1))
    axes.set_yticks(range(len(names)), names, fontsize=8)


def draw_hemispheres(panels: Any, network: Any, windows: Any) -> None:
    seconds = (network.span[0] / FRAME_RATE, network.span[1] / FRAME_RATE)
    for side, (axes, word, colour) in enumerate(zip(panels, ("left", "right"), (LEFT, RIGHT), strict=True)):
        names = [derivation_name(side, row) for row in range(10)]
        draw_traces(axes, windows.signal[0, side].numpy(), seconds, names, windows.quality[0, side].numpy())
        axes.set_title(f"{word} hemisphere", color=colour, fontsize=10)
        axes.set_xlabel("seconds")


def draw_head(axes: Axes) -> None:
    axes.add_patch(Circle((0, 0), 1.2, fill=False, color=GREY))
    axes.plot([-0.15, 0, 0.15], [1.19, 1.36, 1.19], color=GREY)
    for side, colour in enumerate((LEFT, RIGHT)):
        for row, pair in enumerate(DERIVATIONS[side]):
            axes.plot(*POSITIONS[pair].T, color=colour if row < 8 else GREY, lw=2.5)
    for name, (x, y) in zip(ELECTRODES, POSITIONS, strict=True):
        axes.add_patch(Circle((x, y), 0.15, facecolor="#f9c9a0" if name == LOOSE else "w", edgecolor=GREY, zorder=3))
        axes.text(x, y, name, ha="center", va="center", fontsize=9, zorder=4)
    axes.text(0, -1.35, f"Simulated: discharges on the left,\nand {LOOSE} comes loose.", ha="center", va="top")
    axes.set(xlim=(-1.3, 1.3), ylim=(-1.75, 1.4), aspect="equal")
    axes.axis("off")


def draw_network(axes: Axes, feature_shape: torch.Size) -> None:
    def box(x: float, y: float, text: str, colour: str = GREY) -> Any:
        style = {"boxstyle": "round,pad=0.5", "facecolor": "w", "edgecolor": colour, "linewidth": 1.5}
        return axes.text(x, y, text, ha="center", va="center", bbox=style)

    def arrow(source: Any, target: Any) -> None:
        ends = {"patchA": source.get_bbox_patch(), "patchB": target.get_bbox_patch()}
        axes.annotate("", target.get_position(), source.get_position(), arrowprops={"arrowstyle": "-|>", **ends})

    shape = " x ".join(map(str, feature_shape))
    combined = box(
        0.5, 0.33, "their minimum, maximum and cosine similarity,\nwhich stay the same if the sides change places"
    )
    for x, word, colour in ((0.22, "left", LEFT), (0.78, "right", RIGHT)):
        given, encoded = (
            box(x, 0.94, f"{word} signal\nand quality", colour),
            box(x, 0.65, f"encoder\n{shape}\nfeatures", colour),
        )
        arrow(given, encoded)
        arrow(encoded, combined)
    axes.text(0.5, 0.65, "the same\nweights", ha="center", va="center", style="italic", color=GREY)
    arrow(
        combined,
        box(0.5, 0.08, "pooling and two linear layers give probabilities:\nseizure, LPD, GPD, LRDA, GRDA, other"),
    )
    axes.axis("off")


def titled(panel: Any, title: str) -> Any:
    panel.suptitle(title, x=0.01, ha="left", fontsize=11, weight="bold")
    return panel


def method(example: Example) -> Figure:
    figure = Figure((11, 8), layout="constrained")
    top, bottom = figure.subfigures(2, 1, hspace=0.04)
    head, raw, rated = top.subfigures(1, 3, width_ratios=[3, 4, 4])
    draw_head(titled(head, "1. Nineteen electrodes").subplots())

    frames = slice(LABELLED[0] * FRAME_RATE, LABELLED[1] * FRAME_RATE)
    signal, quality = (each[:, frames] for each in condition(example.microvolts, Preprocessing()))
    axes = titled(raw, "2. Their signals, averaged to 40 Hz").subplots()
    draw_traces(axes, signal, LABELLED, list(ELECTRODES))
    axes.set_xlabel("seconds")

    axes = titled(rated, "3. Channel quality factor (CQF)").subplots()
    image = axes.imshow(
        quality, QUALITY, vmin=0, vmax=1, aspect="auto", extent=(*LABELLED, 18.5, -0.5), interpolation="none"
    )
    axes.set(xlabel="seconds", ylim=(19, -1))
    axes.set_yticks(range(len(ELECTRODES)), ELECTRODES, fontsize=8)
    rated.colorbar(image, label="low where an electrode resembles no other")

    network, windows = example.seen_by("eeg1d")
    sides, model = bottom.subfigures(1, 2, width_ratios=[7, 4])
    title = "4. Differences of neighbours, each with the product of their CQFs"
    draw_hemispheres(titled(sides, title).subplots(1, 2), network, windows)
    draw_network(titled(model, "5. One encoder, and a symmetric head").subplots(), network.features(windows).shape[2:])
    return figure


def draw_image(axes: Axes, plane: torch.Tensor, title: str, colours: str = "viridis") -> None:
    low, high = np.quantile(plane.numpy(), [0.01, 0.995])
    axes.imshow(plane.numpy(), colours, vmin=low, vmax=high, aspect="auto")
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=10)


def inputs(example: Example) -> Figure:
    figure = Figure((11, 10), layout="constrained")
    rows = figure.subfigures(3, 1, hspace=0.04, height_ratios=[3.4, 2.6, 4])
    eeg1d, squeezeformer = rows[0].subfigures(1, 2, width_ratios=[6, 5])
    spec2d, mixnet = rows[2].subfigures(1, 2, width_ratios=[6, 5])

    title = "eeg1d: the middle 12.8 s at 40 Hz, with its quality (red is poor)"
    draw_hemispheres(titled(eeg1d, title).subplots(1, 2), *example.seen_by("eeg1d"))

    _, windows = example.seen_by("squeezeformer")
    axes = titled(squeezeformer, "squeezeformer: all 50 s at 200 Hz").subplots()
    names = [derivation_name(side, row) for row in range(8) for side in range(2)]
    draw_traces(axes, windows.signal[0].transpose(0, 1).flatten(0, 1).numpy(), (0, WINDOW_SECONDS), names)
    axes.set_title("left and right in turn", fontsize=10)
    axes.set_xlabel("seconds")

    network, windows = example.seen_by("vipeegnet")
    axes = titled(rows[1], "vipeegnet: all 50 s, folded into an image by learned filters").subplots()
    image = network.images(windows)[0, 0]
    draw_image(axes, image, "the first of three planes, before training and with its contrast raised", "gray")
    axes.set_yticks(
        [20, 60, 100, 140], [f"{side}\n{chain}" for chain in CHAINS for side in ("left", "right")], fontsize=9
    )
    axes.set_xticks(np.linspace(0, image.shape[1] - 1, 6), range(0, 51, 10))
    axes.set_xlabel("seconds")

    network, windows = example.seen_by("spec2d")
    panels = titled(spec2d, "spec2d: spectrograms, each from 0 Hz at its top to 20 Hz").subplots(
        2, 2, height_ratios=[2, 1]
    )
    images = network.images(windows)[0]
    for side, (word, colour) in enumerate((("left", LEFT), ("right", RIGHT))):
        above, below = panels[:, side]
        above.imshow(
            images[side, 0], vmin=images[:, 0].quantile(0.01), vmax=images[:, 0].quantile(0.995), aspect="auto"
        )
        above.set_title(f"{word} hemisphere", color=colour, fontsize=10)
        above.set_xticks([64, 192], CHAINS, fontsize=9)
        above.set_yticks([128, 288], ["four\nof 50 s", "one of\n10 min"] if side == 0 else ["", ""], fontsize=9)
        below.imshow(images[side, 1], QUALITY, vmin=0, vmax=1, aspect="auto")
        below.set(xticks=[], yticks=[])
    panels[1, 0].set_yticks([160], ["quality\nplane"], fontsize=9)

    network, windows = example.seen_by("mixnet")
    axes = titled(mixnet, "mixnet: spectrograms with a zoom on the middle").subplots()
    image = network.images(windows)[0, 0]
    draw_image(axes, image, "the first of three planes; each from 0.5 Hz at its top to 30 Hz")
    axes.set_yticks(32 + 64 * np.arange(16), names, fontsize=8)
    axes.set_xticks([62, 426, 790], ["first 20 s", "the middle 12 s, finer in time", "last 20 s"], fontsize=9)
    return figure


@torch.no_grad()
def draw(folder: Path) -> None:
    example = Example()
    for picture in (method, inputs):
        full = Image.open(io.BytesIO(png(picture(example)))).convert("RGB")
        small = full.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)  # for a smaller file
        small.save(folder / f"{picture.__name__}.png", optimize=True)


if __name__ == "__main__":
    draw(Path(__file__).parent)
