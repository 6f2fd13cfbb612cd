"""Draw the picture of `classify --plot`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.clinical.events import PATTERNS, Event
from bihemi.hms.clinical.timeline import Timeline
from bihemi.hms.data.traces import CLASS_COLOURS, CLASS_NAMES, draw_traces
from bihemi.storage.images import png


def _time_unit(timeline: Timeline) -> tuple[str, int]:
    """Return the name of the time axis's unit, and its length in seconds."""
    if timeline.duration_seconds > 7200:
        return "hours", 3600
    return "seconds", 1


def _draw_probabilities(axes: Axes, timeline: Timeline) -> None:
    """Draw each window as a stack of its six probabilities, and mark the most suspicious one."""
    _, unit_seconds = _time_unit(timeline)
    centres = timeline.centre_seconds / unit_seconds
    width = np.median(np.diff(centres)) if len(centres) > 1 else 10 / unit_seconds
    half_width = width / 2
    # A window has two points on each edge. The outer one drops to 0 where no other window adjoins.
    left_edges = centres - half_width
    right_edges = centres + half_width
    times = np.column_stack([left_edges, left_edges, right_edges, right_edges]).ravel()
    heights = timeline.probabilities.repeat(4, axis=0)
    gap_between = np.diff(centres) > 2.01 * half_width
    gap_before = np.r_[True, gap_between]
    gap_after = np.r_[gap_between, True]
    heights[0::4][gap_before] = 0
    heights[3::4][gap_after] = 0
    axes.stackplot(times, heights.T, colors=CLASS_COLOURS, labels=CLASS_NAMES, linewidth=0)
    axes.plot(centres[timeline.suspect], 1.04, "kv", clip_on=False)
    axes.set(xlim=(0, timeline.duration_seconds / unit_seconds), ylim=(0, 1), ylabel="probability")
    axes.set_title(timeline.path.name, parse_math=False, loc="left", pad=12)
    if timeline.caution:
        axes.set_title(f"Caution: {timeline.caution}", color="#b2182b", fontsize=10, loc="right", pad=28)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False, reverse=True)


def _draw_events(axes: Axes, timeline: Timeline, events: list[Event]) -> None:
    """Draw a row of bars for each pattern, over grey where nothing could be judged."""
    _, unit_seconds = _time_unit(timeline)
    for row, pattern in enumerate(PATTERNS):
        own_events = [event for event in events if event.pattern == pattern]
        bars = [(event.onset / unit_seconds, event.duration / unit_seconds) for event in own_events]
        # In a day, 10 s are a tenth of a pixel. The outline keeps such an event in sight.
        axes.broken_barh(bars, (row - 0.3, 0.6), color=CLASS_COLOURS[row], linewidth=0.8)
    gaps = np.r_[0, timeline.spans.ravel(), timeline.duration_seconds].reshape(-1, 2)  # from a span's end to the next
    unjudged = [(start / unit_seconds, (end - start) / unit_seconds) for start, end in gaps if end - start > 1e-3]
    if unjudged:
        axes.broken_barh(unjudged, (-0.5, len(PATTERNS)), color="#dddddd", linewidth=0, zorder=0, label="not judged")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
    axes.set(xlim=(0, timeline.duration_seconds / unit_seconds), ylim=(len(PATTERNS) - 0.5, -0.5), ylabel="events")
    axes.set_yticks(range(len(PATTERNS)), CLASS_NAMES[: len(PATTERNS)], fontsize=8)


def _draw_quality(figure: Figure, axes: Axes, timeline: Timeline) -> None:
    unit, unit_seconds = _time_unit(timeline)
    extent = (0, timeline.duration_seconds / unit_seconds, len(ELECTRODES) - 0.5, -0.5)
    image = axes.imshow(timeline.quality, "RdYlBu", aspect="auto", vmin=0, vmax=1, extent=extent, interpolation="none")
    axes.set_yticks(range(len(ELECTRODES)), ELECTRODES, fontsize=7)
    axes.set_xlabel(unit)
    figure.colorbar(image, ax=axes, label="electrode quality (CQF)", fraction=0.025, pad=0.01)


def _draw_suspect_window(figure: Figure, axes: Axes, timeline: Timeline) -> None:
    """Draw the middle 10 s of the most suspicious window, under its three likeliest classes."""
    probabilities = timeline.probabilities[timeline.suspect]
    likeliest = np.argsort(-probabilities)[:3]
    classes = ", ".join(f"{CLASS_NAMES[index]} {probabilities[index]:.2f}" for index in likeliest)
    axes.set_title(f"Most suspicious window (\u25bc): {classes}", loc="left")
    start_seconds = timeline.centre_seconds[timeline.suspect] - 5
    draw_traces(figure, axes, timeline.suspect_clip, start_seconds)


def timeline_png(timelines: list[Timeline], events: list[list[Event]] | None = None) -> bytes:
    """Return a PNG of each recording's probabilities, any `events` and quality, and of its most suspicious window."""
    if events is None:
        panel_heights = [1, 1.4, 3.2]
        inches_per_recording = 11
    else:
        panel_heights = [1, 0.6, 1.4, 3.2]
        inches_per_recording = 12
    n_recordings = len(timelines)
    figure = Figure((12, inches_per_recording * n_recordings), layout="constrained")
    all_panels = figure.subplots(len(panel_heights) * n_recordings, height_ratios=panel_heights * n_recordings)
    panels_by_recording = all_panels.reshape(n_recordings, -1)
    for index, timeline in enumerate(timelines):
        panels = panels_by_recording[index]
        _draw_probabilities(panels[0], timeline)
        if events is not None:
            _draw_events(panels[1], timeline, events[index])
        _draw_quality(figure, panels[-2], timeline)
        _draw_suspect_window(figure, panels[-1], timeline)
    return png(figure)
