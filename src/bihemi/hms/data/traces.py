"""EEG drawn as clinicians read it, for the report and for `classify --plot`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from bihemi.dsp.conditioning import SAMPLES_PER_FRAME, SFREQ, Preprocessing
from bihemi.dsp.montage import CENTRAL, LATERAL, PARASAGITTAL, derivation_name
from bihemi.hms.inputs import cut_windows
from bihemi.hms.inputs.clips import LABELLED_SPAN, Clip, View

CLASS_NAMES = ("Seizure", "LPD", "GPD", "LRDA", "GRDA", "Other")
CLASS_COLOURS = ("#d55e00", "#e69f00", "#cc79a7", "#009e73", "#0072b2", "#b5b5b5")
_TRACE_COLOURS = LinearSegmentedColormap.from_list(
    "cqf", [(0, "#e41a1c"), (0.3, "#f59b23"), (0.6, "#27496d"), (1, "#101820")]
)
_CHAIN_ORDER = ((0, LATERAL), (1, LATERAL), (0, PARASAGITTAL), (1, PARASAGITTAL), (0, CENTRAL))


def _spacing_microvolts(microvolts: np.ndarray) -> int:
    """Return a distance between traces at which the peaks of three quarters stay clear of their neighbours' lines."""
    peaks = np.quantile(np.abs(microvolts), 0.99, axis=-1)
    typical_peak = np.quantile(peaks, 0.75)
    for spacing in (50, 100, 200, 500):
        if spacing >= 1.3 * typical_peak:
            return spacing
    return 1000


def draw_traces(figure: Figure, axes: Axes, clip: Clip, start_seconds: float) -> None:
    """Draw the labelled 10 s of a clip of the wide stream: the double banana, negative up, coloured by quality.

    The time axis begins at `start_seconds`.
    """
    windows = cut_windows([clip], View(Preprocessing("wide"), LABELLED_SPAN, context=False))
    microvolts = 1000 * windows.signal[0].numpy()
    quality = windows.quality[0].numpy()
    spacing = _spacing_microvolts(microvolts)
    time = start_seconds + np.arange(microvolts.shape[-1]) / SFREQ
    ticks: dict[float, str] = {}
    for n_chains_above, (side, chain) in enumerate(_CHAIN_ORDER):
        for derivation in range(chain.start, chain.stop):
            level = -len(ticks) - 0.6 * n_chains_above
            ticks[level] = derivation_name(side, derivation)
            deflection = (microvolts[side, derivation] / spacing).clip(-2.5, 2.5)
            points = np.column_stack([time, level - deflection])
            # Each frame has one quality, and so one colour. Its piece ends where the next begins.
            pieces = [points[first : first + SAMPLES_PER_FRAME + 1] for first in range(0, len(time), SAMPLES_PER_FRAME)]
            lines = LineCollection(pieces, cmap=_TRACE_COLOURS, linewidths=0.7)
            lines.set(array=quality[side, derivation], norm=Normalize(0, 1), capstyle="round")
            axes.add_collection(lines, autolim=False)
    axes.set(xlim=(time[0], time[0] + 10), ylim=(min(ticks) - 1.3, 1.3))
    axes.set_xlabel(f"seconds  ({spacing} \u00b5V between traces, negative up)")
    axes.set_yticks(list(ticks), list(ticks.values()), fontsize=8)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.grid(axis="x", alpha=0.25)
    figure.colorbar(lines, ax=axes, label="derivation quality (CQF x CQF)", fraction=0.025, pad=0.01)
