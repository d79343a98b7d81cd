"""What was measured of a loop on its nominal plant, in words that keep it apart from what is proved."""

from qsdgen.model.performance import Performance
from qsdgen.spec.types import Spec
from qsdgen.views.display import Table, duration

HEADING = "Measured on the compiled C with the nominal plant and no noise; not proved:"


def _time(seconds: float | None) -> str:
    return "never" if seconds is None else duration(seconds)


def performance_table(spec: Spec, performance: Performance | None) -> Table | None:
    """A row for each sensor that has a figure. Columns that have none are left out."""
    if performance is None or not (performance.steps or performance.dips):
        return None
    columns: dict[str, dict[int, str]] = {}
    for step in performance.steps:
        cells = {
            "setpoint step": f"{step.start:.6g} to {step.setpoint:.6g}",
            "rise time": _time(step.rise_time),
            "overshoot": f"{step.overshoot:.1%}",
            "within 2% after": _time(step.time_to_2_percent),
        }
        for heading, cell in cells.items():
            columns.setdefault(heading, {})[step.sensor] = cell
    if performance.dips:
        columns["dip under load"] = {dip.sensor: f"{dip.size:.3g}" for dip in performance.dips}
    rows = []
    for sensor in next(iter(columns.values())):
        name, unit = spec.sensor_labels[sensor]
        rows.append([f"{name} [{unit}]" if unit else name, *(cells[sensor] for cells in columns.values())])
    return Table(["sensor", *columns], rows, range(1, 1 + len(columns)))


def overshoot_notices(spec: Spec, performance: Performance) -> list[str]:
    """Where the C misses `goal.overshoot` by more than the one count that its sensor cannot resolve."""
    goal, notices = spec.overshoot, []
    for step in performance.steps:
        count = spec.sensor.step[step.sensor] / abs(step.setpoint - step.start)
        if goal is not None and step.overshoot > goal + count:
            notices.append(
                f"the compiled C overshoots a step of {spec.sensor_labels[step.sensor][0]} to "
                f"{step.setpoint:.6g} by {step.overshoot:.1%}, more than goal.overshoot ({goal:.1%})"
            )
    return notices
