"""What a sweep found, as data, a table, CSV and a plot."""

import csv
import io
import uuid
from dataclasses import asdict, dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

from qsdgen.codegen.environment import rounded_up
from qsdgen.harness.csvtext import text_cell
from qsdgen.kernel.problem import Converter
from qsdgen.spec.reader import load_spec
from qsdgen.spec.types import Spec
from qsdgen.spec.values import counted
from qsdgen.spec.writer import spec_to_dict
from qsdgen.storage import write_file
from qsdgen.study.points import GOALS, Point, effective_bits, point_spec, resolution
from qsdgen.views.display import Summary, Table, duration, remarks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_REASONS = 5


def _bits_text(bits: int | None, converter: Converter) -> str:
    if bits is not None:
        return str(bits)
    own = effective_bits(converter)
    return f"spec ({' to '.join(dict.fromkeys(f'{end:.3g}' for end in (min(own), max(own))))})"


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """Certified ripple at each setting of the hardware."""

    spec: Spec
    """As it was given."""
    settled: Spec
    """With the goals that every point has."""
    points: tuple[Point, ...]
    target: float | None
    """The ripple to reach, if one was given."""

    def spec_for(self, point: Point) -> Spec:
        """The spec whose build is this point."""
        return load_spec(point_spec(self.spec, self.settled, point.setting))

    def coarsest(self, ripple: float | None = None) -> tuple[Point, ...]:
        """The points that reach a ripple (by default `target`), less those that a coarser one makes needless.

        Coarser is no more bits on either converter and no shorter a period. The fewest bits come first.
        Rounding costs no hardware, so of equal hardware the least ripple is kept.
        """
        limit = self.target if ripple is None else ripple

        def needs(point: Point) -> tuple[float, ...]:
            return (*resolution(self.spec, point.setting), -point.period)

        reaching = [
            p for p in self.points if p.ripple is not None and limit is not None and p.ripple <= limit
        ]
        kept: list[Point] = []
        for point in sorted(reaching, key=lambda p: (sum(needs(p)[:2]), -p.period, p.ripple)):
            if not any(all(a <= b for a, b in zip(needs(each), needs(point), strict=True)) for each in kept):
                kept.append(point)
        return tuple(kept)

    @property
    def shortfall(self) -> str | None:
        """What is wrong, if no point is certified or none reaches the target."""
        ripples = [point.ripple for point in self.points if point.ripple is not None]
        if not ripples:
            return "no point of the sweep is certified"
        if self.target is not None and min(ripples) > self.target:
            least = rounded_up(min(ripples))
            return f"no point reaches a ripple of {self.target:g}; the least is {least}"
        return None

    @property
    def notices(self) -> tuple[str, ...]:
        """The goals that were chosen for the user, of those that the method heeds."""
        given, chosen = (spec_to_dict(spec)["goal"] for spec in (self.spec, self.settled))
        heeded = GOALS[: {"optimal": 3, "pid": 3, "lqr": 2}.get(self.spec.method, 1)]
        return tuple(
            f"goal.{goal} was left out; every point has {goal} = {chosen[goal]}."
            for goal in heeded
            if goal in chosen and goal not in given
        )

    def hardware(self, point: Point) -> list[str]:
        """A point's actuator bits, sensor bits, period and rounding, as text."""
        actuator = _bits_text(point.actuator_bits, self.spec.actuator)
        sensor = _bits_text(point.sensor_bits, self.spec.sensor)
        return [actuator, sensor, duration(point.period, 6), point.rounding]

    def _table(self, points: tuple[Point, ...], reasons: list[str]) -> Table:
        rows = []
        for point in points:
            if point.ripple is None or point.settle_time is None:
                mark = f" [{reasons.index(point.reason) + 1}]" if point.reason in reasons else ""
                figures = [point.status + mark, "", ""]
            else:
                limit = f"{point.limited_by} {point.share:.0%}"
                figures = [rounded_up(point.ripple), f"{rounded_up(point.settle_time)} s", limit]
            *converters, rounding = self.hardware(point)
            chosen = f" ({point.chosen_rounding})" if point.chosen_rounding else ""
            rows.append([*converters, rounding + chosen, *figures])
        header = ["actuator bits", "sensor bits", "period", "rounding", "ripple", "settle time", "limited by"]
        return Table(header, rows, (0, 1, 2, 5))

    def _crossover(self) -> str:
        """Where more actuator bits stop being what helps most, if nothing else varies."""
        if len({point.setting[1:] for point in self.points}) > 1:
            return ""
        certified = [point for point in self.points if point.ripple is not None]
        led = [k for k, point in enumerate(certified) if point.limited_by == "actuators"]
        if not led or led[-1] + 1 == len(certified):
            return ""
        first = certified[led[-1] + 1]
        return f"At {first.actuator_bits} actuator bits, the largest cause becomes the {first.limited_by}."

    def summary(self) -> Summary:
        """The table, why points are missing from it, and the coarsest hardware for the target."""
        reasons = list(dict.fromkeys(point.reason for point in self.points if point.reason))
        notes = [f"[{k}] {reason}" for k, reason in enumerate(reasons[:_MOST_REASONS], 1)]
        if len(reasons) > len(notes):
            notes.append("The CSV has the reason for every point.")
        best, count = self.coarsest(), counted(len(self.points), "point")
        return Summary(
            f"{self.spec.name}: certified ripple at {count}, method {self.spec.method}",
            self._table(self.points, reasons[:_MOST_REASONS]),
            "\n".join(notes),
            self._crossover(),
            f"The coarsest hardware that reaches {self.target:g}:" if best else "",
            self._table(best, []) if best else "",
            remarks("notice", self.notices),
        )

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON."""
        return {
            "name": self.spec.name,
            "method": self.spec.method,
            "goal": spec_to_dict(self.settled)["goal"],
            "points": [asdict(point) for point in self.points],
            "target": self.target,
            "coarsest": [asdict(point) for point in self.coarsest()],
            "notices": list(self.notices),
        }

    def to_csv(self, path: str | PathLike[str] | None = None) -> str:
        """A row for each point, which is also written to `path` if that is given."""
        keys = [key for key in Point.__annotations__ if key != "bound"]
        if all(point.rounding != "best" for point in self.points):
            keys.remove("chosen_rounding")
        labels = zip(self.spec.states, self.spec.state_units, strict=True)
        rows: list[list[Any]] = [
            keys + [f"bound {name}" + (f" [{unit}]" if unit else "") for name, unit in labels]
        ]
        rows += [
            [*(getattr(p, key) for key in keys), *(p.bound or [None] * self.spec.n)] for p in self.points
        ]
        text = io.StringIO()
        # Quoted, a label is one cell even for a spreadsheet that splits at semicolons.
        csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(
            [text_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
        )
        if path is not None:
            write_file(path, text.getvalue())
        return text.getvalue()

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Ripple against each axis, which is also saved to `path` (.png, .svg or .pdf) if that is given."""
        from qsdgen.report.style import plot_style, save_figure
        from qsdgen.study.plot import sweep_figure

        with plot_style():
            figure = sweep_figure(self)
        if path is not None:
            save_figure(figure, path)
        return figure

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        from qsdgen.report.style import inline_svg

        # A notebook is one page, on which the ids of two pictures must differ.
        picture = inline_svg(self.plot(), f"sweep-{uuid.uuid4().hex}", "Certified ripple at each point")
        return f'{self.summary()._repr_html_()}<div style="max-width:52em">{picture}</div>'
