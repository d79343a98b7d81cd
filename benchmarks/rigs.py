"""Builds plants with equations and tolerances, and prints what is proved and what it costs.

    python benchmarks/rigs.py ripple [--only NAME ...]    examples/rigs, against their yardstick
    python benchmarks/rigs.py growth [--counts N ...]     one cart, with ever more ranged parameters

Each build runs in a process of its own, so that its peak memory is its own. Times are processor seconds.
"""

import argparse
import csv
import tempfile
import tomllib
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from usage import peak_megabytes, processor_time

import qsdgen

HERE = Path(__file__).parent
RIGS = HERE.parent / "examples" / "rigs"

CART_EQUATIONS = """
J = I + m*l^2
det = (M + m)*J - (m*l*cos(angle))^2
drive = motor*force - b*v - m*l*rate^2*sin(angle)
torque = m*g*l*sin(angle) - pivot*rate
x' = v
v' = (J*drive + m*l*cos(angle)*torque)/det
angle' = rate
rate' = ((M + m)*torque + m*l*cos(angle)*drive)/det
"""
CART_PARAMETERS = {
    "M": (0.5, 10),
    "m": (0.2, 10),
    "b": (0.1, 50),
    "l": (0.3, 2),
    "I": (0.006, 10),
    "motor": (1.0, 5),
    "pivot": (0.001, 50),
    "wheel": (1.0, 1),
    "g": (9.8, 0.3),
    "encoder": (1.0, 0.5),
}
"""The nominal value and the tolerance in percent, in the order in which they get their ranges."""


@dataclass(frozen=True)
class Result:
    """One build and its check."""

    ripple: float
    over_seen: float
    decay: float
    peak_sensitivity: float
    build_time: float
    check_time: float
    megabytes: float


def measure(spec: dict[str, Any]) -> Result:
    """Build and check once."""
    import_module("qsdgen.pipeline")  # imports are not build time
    with tempfile.TemporaryDirectory() as folder:
        began = processor_time()
        built = qsdgen.build(spec, folder)
        between = processor_time()
        qsdgen.check(folder)
        ended = processor_time()
    margins, seen = built.design.margins, float((built.worst_seen / built.spec.scale).max())
    figures = (built.ripple, built.ripple / seen, margins.decay, margins.peak_sensitivity)
    return Result(*figures, between - began, ended - between, peak_megabytes())


def _measured(specs: list[dict[str, Any]]) -> Iterator[Result]:
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        yield from pool.map(measure, specs)


def _rig(name: str) -> dict[str, Any]:
    return tomllib.loads((RIGS / f"{name}.toml").read_text(encoding="utf-8"))


def cart_with(ranged: int) -> dict[str, Any]:
    """The cart of examples/rigs with more parameters, of which the first so many have ranges."""
    spec = _rig("cart")
    spec["plant"] |= {"equations": CART_EQUATIONS, "measured": ["wheel*x", "encoder*angle"]}
    spec["parameters"] = {
        name: f"{value} +- {percent}%" if index < ranged else value
        for index, (name, (value, percent)) in enumerate(CART_PARAMETERS.items())
    }
    return spec


def _print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def _print_header(*titles: str) -> None:
    _print_row(*titles)
    print(f"|---|{'--:|' * (len(titles) - 1)}")


def ripple(only: list[str] | None) -> None:
    """Print each rig against the yardstick."""
    with (HERE / "rigs_yardstick.csv").open(encoding="utf-8") as table:
        yardstick = {row["name"]: float(row["corner_ripple"]) for row in csv.DictReader(table)}
    names, ratios = [name for name in yardstick if name in (only or yardstick)], []
    titles = (
        "ripple",
        "over yardstick",
        "bound/worst",
        "decay, 1/s",
        "peak sensitivity",
        "build, s",
        "check, s",
        "MB",
    )
    _print_header("rig", *titles)
    for name, found in zip(names, _measured([_rig(name) for name in names]), strict=True):
        ratios.append(found.ripple / yardstick[name])
        quality = f"{found.ripple:.3g} {ratios[-1]:.2f} {found.over_seen:.2f}"
        quality += f" {found.decay:.4g} {found.peak_sensitivity:.2f}"
        cost = f"{found.build_time:.0f} {found.check_time:.1f} {found.megabytes:.0f}"
        _print_row(name, *quality.split(), *cost.split())
    print(f"\nover the yardstick: geometric mean {geometric_mean(ratios):.2f}, largest {max(ratios):.2f}")


def growth(counts: list[int]) -> None:
    """Print the times for each number of ranged parameters, also over those of the first."""
    _print_header("ranged parameters", "ripple", "build, s", "over first", "check, s", "over first", "MB")
    first = None
    for count, found in zip(counts, _measured([cart_with(count) for count in counts]), strict=True):
        first = first or found
        build = f"{found.build_time:.0f}", f"{found.build_time / first.build_time:.1f}"
        check = f"{found.check_time:.1f}", f"{found.check_time / first.check_time:.1f}"
        _print_row(count, f"{found.ripple:.3g}", *build, *check, f"{found.megabytes:.0f}")


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=["ripple", "growth"])
    parser.add_argument(
        "--only", nargs="+", choices=sorted(path.stem for path in RIGS.glob("*.toml")), metavar="NAME"
    )
    counts = range(len(CART_PARAMETERS) + 1)
    parser.add_argument("--counts", nargs="+", type=int, choices=counts, default=[1, 2, 4, 6, 8], metavar="N")
    given = parser.parse_args()
    if given.table == "ripple":
        ripple(given.only)
    else:
        growth(given.counts)


if __name__ == "__main__":
    main()
