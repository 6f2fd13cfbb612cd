"""EEG drawn as clinicians read it, for the report and for `classify --plot`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from bihemi.dsp.conditioning import SAMPLES_PER_FRAME, SFREQ, Preprocessing
from bihemi.dsp.montage import CENTRAL, ELECTRODES, LATERAL, PARASAGITTAL, derivation_name
from bihemi.files.images import png
from bihemi.hms.classify import Timeline
from bihemi.hms.windows import LABELLED_SPAN, Clip, View, cut_windows

CLASS_NAMES = ("Seizure", "LPD", "GPD", "LRDA", "GRDA", "Other")
CLASS_COLOURS = ("#d55e00", "#e69f00", "#cc79a7", "#009e73", "#0072b2", "#b5b5b5")
_TRACE_COLOURS = LinearSegmentedColormap.from_list(
    "cqf", [(0, "#e41a1c"), (0.3, "#f59b23"), (0.6, "#27496d"), (1, "#101820")]
)
_CHAIN_ORDER = ((0, LATERAL), (1, LATERAL), (0, PARASAGITTAL), (1, PARASAGITTAL), (0, CENTRAL))


def draw_traces(figure: Figure, axes: Axes, clip: Clip, start_seconds: float) -> None:
    """The labelled 10 s of a wide-stream clip: the double banana, negative up, coloured by quality."""
    windows = cut_windows([clip], View(Preprocessing("wide"), LABELLED_SPAN, False))
    microvolts, quality = (
        1000 * windows.signal[0].numpy(),
        windows.quality[0].numpy().repeat(SAMPLES_PER_FRAME, axis=-1),
    )
    typical = np.quantile(np.quantile(np.abs(microvolts), 0.99, axis=-1), 0.75)
    spacing = next((size for size in (50, 100, 200, 500) if size >= 1.3 * typical), 1000)
    time = start_seconds + np.arange(microvolts.shape[-1]) / SFREQ
    ticks: dict[float, str] = {}
    for gap, (side, chain) in enumerate(_CHAIN_ORDER):
        for derivation in range(chain.start, chain.stop):
            level = -len(ticks) - 0.6 * gap
            ticks[level] = derivation_name(side, derivation)
            points = np.c_[time, level - (microvolts[side, derivation] / spacing).clip(-2.5, 2.5)]
            lines = LineCollection(
                list(np.stack([points[:-1], points[1:]], axis=1)), cmap=_TRACE_COLOURS, linewidths=0.7
            )
            lines.set(array=quality[side, derivation, 1:], norm=Normalize(0, 1), capstyle="round")
            axes.add_collection(lines)
    axes.set(xlim=(time[0], time[0] + 10), ylim=(min(ticks) - 1.3, 1.3))
    axes.set_xlabel(f"seconds  ({spacing} \u00b5V between traces, negative up)")
    axes.set_yticks(list(ticks), list(ticks.values()), fontsize=8)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.grid(axis="x", alpha=0.25)
    figure.colorbar(lines, ax=axes, label="derivation quality (CQF x CQF)", fraction=0.025, pad=0.01)


def _draw_timeline(figure: Figure, axes: list[Axes], timeline: Timeline) -> None:
    classes, quality, traces = axes
    unit, seconds = ("hours", 3600) if timeline.duration_seconds > 7200 else ("seconds", 1)
    centres, end = timeline.centre_seconds / seconds, timeline.duration_seconds / seconds
    half = (np.median(np.diff(centres)) if len(centres) > 1 else 10 / seconds) / 2
    # Each window is a block; between windows that do not adjoin, nothing is drawn.
    time = np.c_[centres - half, centres - half, centres + half, centres + half].ravel()
    heights = timeline.probabilities.repeat(4, axis=0)
    apart = np.r_[True, np.diff(centres) > 2.01 * half, True]
    heights[0::4][apart[:-1]] = heights[3::4][apart[1:]] = 0
    classes.stackplot(time, heights.T, colors=CLASS_COLOURS, labels=CLASS_NAMES, linewidth=0)
    classes.plot(centres[timeline.suspect], 1.04, "kv", clip_on=False)
    classes.set(xlim=(0, end), ylim=(0, 1), ylabel="probability")
    classes.set_title(timeline.path.name, parse_math=False, loc="left", pad=12)
    classes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False, reverse=True)
    extent = (0, end, len(ELECTRODES) - 0.5, -0.5)
    image = quality.imshow(
        timeline.quality, "RdYlBu", aspect="auto", vmin=0, vmax=1, extent=extent, interpolation="none"
    )
    quality.set_yticks(range(len(ELECTRODES)), ELECTRODES, fontsize=7)
    quality.set_xlabel(unit)
    figure.colorbar(image, ax=quality, label="electrode quality (CQF)", fraction=0.025, pad=0.01)
    best = timeline.probabilities[timeline.suspect]
    likeliest = ", ".join(f"{CLASS_NAMES[index]} {best[index]:.2f}" for index in np.argsort(-best)[:3])
    traces.set_title(f"Most suspicious window (\u25bc): {likeliest}", loc="left")
    draw_traces(figure, traces, timeline.suspect_clip, timeline.centre_seconds[timeline.suspect] - 5)


def timeline_png(timelines: list[Timeline]) -> bytes:
    """For each recording: class probabilities and electrode quality over time, and its most suspicious window."""
    figure = Figure((12, 11 * len(timelines)), layout="constrained")
    axes = figure.subplots(3 * len(timelines), height_ratios=[1, 1.4, 3.2] * len(timelines))
    for index, timeline in enumerate(timelines):
        _draw_timeline(figure, list(axes[3 * index : 3 * index + 3]), timeline)
    return png(figure)
