"""A picture of a run."""

from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from bmsnode.bench.reports.envelope import Envelope
from bmsnode.errors import InputError, OutputError
from bmsnode.files.text import check_writable
from bmsnode.firmware.faults import raised
from bmsnode.firmware.state import State
from bmsnode.node import Node
from bmsnode.ticks import SECOND_US

MAX_BUCKETS = 2000
MAX_MARKS = 60
_BLUE, _ORANGE, _GREEN, _RED, _GREY = "#1f6fb5", "#d9822b", "#2a8a5b", "#c62f3e", "#667085"


def check_picture(path: Path) -> None:
    if path.suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: unknown picture format; end the name with .png, .svg or .pdf")
    check_writable(path)


def save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.grid(color="#e4e7ec", linewidth=0.7)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise OutputError(f"{path}: cannot write: {error.strerror}; make room on the disk") from None


class Plot:
    def __init__(self, path: Path, node: Node, title: str) -> None:
        check_picture(path)
        self._path, self._node, self._title = path, node, title
        self._envelope = Envelope(MAX_BUCKETS)
        self._faults: list[str] = []
        self._marks: list[tuple[float, str]] = []

    def sample(self, time_us: int) -> None:
        r = self._node.readings
        sample = [time_us / SECOND_US, r.cell_min_v, r.cell_max_v, r.current_a, r.temperature_min_c]
        sample += [r.temperature_max_c, r.soc_percent, self._node.pack.soc * 100, r.state]
        self._envelope.add(sample)
        faults = raised(r.fault) if r.faulted else []
        if new := [name for name in faults if name not in self._faults and "charge_over" not in name]:
            self._marks += [(sample[0], ", ".join(new))] * (len(self._marks) < MAX_MARKS)
        self._faults = faults

    def close(self) -> None:
        figure = Figure(figsize=(11, 9), layout="constrained")
        figure.suptitle(self._title, x=0.01, ha="left", fontweight="bold", parse_math=False)
        volts, amps, heat, charge, state = figure.subplots(5, sharex=True, height_ratios=(3, 2, 2, 2, 2))
        if not self._envelope.buckets:
            self.sample(0)
        lows, highs = self._envelope.series()
        unit, unit_s = next((u for u in (("h", 3600), ("min", 60)) if highs[0][-1] >= 3 * u[1]), ("s", 1))
        times = [time_s / unit_s for time_s in lows[0]]
        for axes, low, high, what in ((volts, 1, 2, "cell"), (heat, 4, 5, "sensor")):
            axes.fill_between(times, lows[low], highs[high], color=_BLUE, alpha=0.12, linewidth=0)
            axes.plot(times, highs[high], color=_ORANGE, linewidth=1.2, label=f"highest {what}")
            axes.plot(times, lows[low], color=_BLUE, linewidth=1.2, label=f"lowest {what}")
        amps.fill_between(times, lows[3], highs[3], color=_BLUE, step="post", linewidth=1.2)
        charge.plot(times, highs[6], color=_GREEN, linewidth=1.5, label="reported")
        charge.plot(times, highs[7], color=_GREY, linewidth=1, linestyle="--", label="true")
        shown = sorted({int(number) for number in highs[8]})
        state.step(times, [shown.index(int(number)) for number in highs[8]], color=_GREY, where="post")
        state.set_yticks(range(len(shown)), [State(number).name for number in shown], fontsize=8)
        state.set_xlabel(f"Time ({unit})")
        labels = {volts: "Cell voltage (V)", amps: "Current (A)", heat: "Temperature (°C)", charge: "SOC (%)"}
        for (axes, label), least_span in zip(labels.items(), (0.05, 2, 4, 4), strict=True):
            axes.set_ylabel(label)
            bottom, top = axes.get_ylim()
            margin = max(0, least_span - (top - bottom)) / 2  # so that noise does not fill the panel
            axes.set_ylim(bottom - margin, top + margin)
            if axes is not amps:
                axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False, fontsize=8)
        labelled_s = -float("inf")
        for time_s, names in self._marks:
            for axes in figure.axes:
                axes.axvline(time_s / unit_s, color=_RED, linewidth=0.8, linestyle=":")
            if time_s - labelled_s > highs[0][-1] / 60:
                labelled_s = time_s
                volts.annotate(
                    names.replace(", ", "\n"),
                    (time_s / unit_s, 0.5),
                    xycoords=("data", "axes fraction"),
                    xytext=(-3, 0),
                    textcoords="offset points",
                    **{"rotation": 90, "ha": "right", "va": "center", "color": _RED, "fontsize": 8},
                )
        save(figure, self._path)
