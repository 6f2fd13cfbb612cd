"""The picture of `classify --plot`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.clinical.events import PATTERNS, Event
from bihemi.hms.clinical.timeline import Timeline
from bihemi.hms.data.traces import CLASS_COLOURS, CLASS_NAMES, draw_traces
from bihemi.storage.images import png


def _time_unit(timeline: Timeline) -> tuple[str, int]:
    return ("hours", 3600) if timeline.duration_seconds > 7200 else ("seconds", 1)


def _draw_events(axes: Axes, timeline: Timeline, events: list[Event]) -> None:
    """A row of bars for each pattern, over grey where nothing could be judged."""
    seconds = _time_unit(timeline)[1]
    for row, pattern in enumerate(PATTERNS):
        bars = [(each.onset / seconds, each.duration / seconds) for each in events if each.pattern == pattern]
        # In a day, 10 s are a tenth of a pixel. The outline keeps such an event in sight.
        axes.broken_barh(bars, (row - 0.3, 0.6), color=CLASS_COLOURS[row], linewidth=0.8)
    gaps = np.r_[0, timeline.spans.ravel(), timeline.duration_seconds].reshape(-1, 2)
    unjudged = [(start / seconds, (end - start) / seconds) for start, end in gaps if end - start > 1e-3]
    if unjudged:
        axes.broken_barh(unjudged, (-0.5, len(PATTERNS)), color="#dddddd", linewidth=0, zorder=0, label="not judged")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
    axes.set(xlim=(0, timeline.duration_seconds / seconds), ylim=(len(PATTERNS) - 0.5, -0.5), ylabel="events")
    axes.set_yticks(range(len(PATTERNS)), CLASS_NAMES[: len(PATTERNS)], fontsize=8)


def _draw_timeline(figure: Figure, axes: list[Axes], timeline: Timeline) -> None:
    classes, quality, traces = axes
    unit, seconds = _time_unit(timeline)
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


def timeline_png(timelines: list[Timeline], events: list[list[Event]] | None = None) -> bytes:
    """For each recording: probabilities, any `events` and quality over time, and its most suspicious window."""
    heights = [1, 1.4, 3.2] if events is None else [1, 0.6, 1.4, 3.2]
    figure = Figure((12, (11 if events is None else 12) * len(timelines)), layout="constrained")
    axes = figure.subplots(len(heights) * len(timelines), height_ratios=heights * len(timelines))
    for index, (timeline, own) in enumerate(zip(timelines, axes.reshape(len(timelines), -1).tolist(), strict=True)):
        if events is not None:
            _draw_events(own.pop(1), timeline, events[index])
        _draw_timeline(figure, own, timeline)
    return png(figure)
