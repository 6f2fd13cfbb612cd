"""The picture of `classify --plot`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.clinical.timeline import Timeline
from bihemi.hms.data.traces import CLASS_COLOURS, CLASS_NAMES, draw_traces
from bihemi.storage.images import png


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
    if timeline.caution:
        classes.set_title(f"Caution: {timeline.caution}", color="#b2182b", fontsize=10, loc="right", pad=28)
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
