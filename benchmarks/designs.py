"""Designs for each spec in a folder by each method and rounding, and prints what is proved, seen and spent.

    python benchmarks/designs.py [FOLDER] [--table ripples|builds] [--only NAME ...] [--jobs N]

The baseline is `lqr` with `nearest`. Each job runs in a process of its own, so that its peak memory is its
own. Times are processor seconds.
"""

import argparse
import csv
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any, NamedTuple

from usage import peak_megabytes, processor_time

import qsdgen
from qsdgen.pipeline import certify_spec

HERE = Path(__file__).parent
ROUNDINGS = ("toward-zero", "nearest", "shaped")


class Choice(NamedTuple):
    """How a spec is designed. `filter` stands in for its `design.filter`."""

    method: str
    rounding: str
    filter: bool | None = None

    def load(self, path: Path) -> qsdgen.Spec:
        """The spec with this choice."""
        return replace(qsdgen.load_spec(path, method=self.method, rounding=self.rounding), filter=self.filter)

    def __str__(self) -> str:
        return f"{self.method} {self.rounding}{', no filter' if self.filter is False else ''}"


BASELINE, NEAREST = Choice("lqr", "nearest"), Choice("optimal", "nearest")
UNFILTERED, BEST = Choice("optimal", "best", filter=False), Choice("optimal", "best")
DEFAULT, PAPER = Choice("optimal", "toward-zero"), Choice("paper", "toward-zero")
CHOICES = [*(Choice(method, each) for method in ("lqr", "optimal") for each in ROUNDINGS), UNFILTERED, BEST]
Mapper = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


@dataclass
class Result:
    """One spec, method and rounding. A figure is None where it was refused or not measured."""

    ripple: float | None = None
    rounding: str = "-"
    seconds: float | None = None
    design_seconds: float | None = None
    over_worst: float | None = None
    megabytes: float | None = None


Results = dict[str, dict[Choice, Result]]


def certify(job: tuple[Path, Choice]) -> Result:
    """Design and prove once, with no C."""
    path, choice = job
    spec, began = choice.load(path), processor_time()
    try:
        certified = certify_spec(spec).certified
    except (qsdgen.InfeasibleError, qsdgen.InputError):
        return Result()
    return Result(certified.ripple, certified.spec.rounding, processor_time() - began)


def build(job: tuple[Path, Choice]) -> Result:
    """Design once, and then build."""
    path, choice = job
    spec, result = choice.load(path), Result()
    if choice.method == "paper":
        import_module("cvxpy")  # imports are not design time
    with suppress(qsdgen.InfeasibleError, qsdgen.InputError), tempfile.TemporaryDirectory() as folder:
        began = processor_time()
        qsdgen.design_controller(spec)
        result.design_seconds, began = processor_time() - began, processor_time()
        built = qsdgen.build(spec, folder)
        result.seconds, result.ripple = processor_time() - began, built.ripple
        worst = float((built.worst_seen / built.spec.scale).max())
        result.over_worst = built.ripple / worst if worst * 100 > built.ripple else float("inf")
        result.megabytes = peak_megabytes()
    return result


def _cell(value: float | None, form: str = ".3g") -> str:
    return "-" if value is None else ">100" if value == float("inf") else format(value, form)


def _print_header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n|---|{'--:|' * (len(names) - 1)}")


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _yardstick() -> dict[str, dict[str, str]]:
    with (HERE / "yardstick.csv").open(encoding="utf-8") as table:
        return {row["name"]: row for row in csv.DictReader(table)}


def _groups(results: Results) -> dict[str, Results]:
    """The results, by what the yardstick says of each plant."""
    labels = {"no": "not stable alone", "yes": "stable alone", None: "not in the yardstick"}
    stable = {name: row["open_loop_stable"] for name, row in _yardstick().items()}
    return {
        label: some
        for answer, label in labels.items()
        if (some := {name: row for name, row in results.items() if stable.get(name) == answer})
    }


def _gain(results: Results, before: Choice, after: Choice) -> str:
    """How many times less ripple `after` has than `before`, as a geometric mean."""
    pairs = [(row[before].ripple, row[after].ripple) for row in results.values()]
    gains = [old / new for old, new in pairs if old and new]
    return f"{geometric_mean(gains):.2f}" if gains else "-"


def _print_gains(results: Results) -> None:
    _print_header(
        "plants", "from the design", "from the rounding", "from the filter", "all three", "the default"
    )
    for label, some in _groups(results).items():
        steps = (
            (BASELINE, NEAREST),
            (NEAREST, UNFILTERED),
            (UNFILTERED, BEST),
            (BASELINE, BEST),
            (BASELINE, DEFAULT),
        )
        _print_row(f"{len(some)} {label}", *(_gain(some, *step) for step in steps))


def _print_against_yardstick(results: Results) -> None:
    _print_header("design", "over", "plants", "geometric mean", "largest")
    yardstick = _yardstick()
    for choice, key in (
        (Choice("lqr", "toward-zero"), "lqr_ripple"),
        (DEFAULT, "searched_ripple"),
        (BEST, "searched_ripple"),
    ):
        for label, some in _groups(results).items():
            ratios = [
                ripple / float(yardstick[name][key])
                for name, row in some.items()
                if name in yardstick and (ripple := row[choice].ripple)
            ]
            if ratios:
                figures = f"{geometric_mean(ratios):.3f}", f"{max(ratios):.3f}"
                _print_row(
                    f"`{choice.method}`, `{choice.rounding}`", f"`{key}`", f"{len(ratios)} {label}", *figures
                )


def _print_cost_of_best(results: Results) -> None:
    """How near `best` comes to the best fixed rounding, and its time over that of the default."""
    misses, times = [], []
    for row in results.values():
        fixed = [ripple for rounding in ROUNDINGS if (ripple := row[Choice("optimal", rounding)].ripple)]
        if fixed:
            misses.append((row[BEST].ripple or float("inf")) / min(fixed))
        if (best := row[BEST].seconds) and (default := row[DEFAULT].seconds):
            times.append(best / default)
    if misses and times:
        print(f"\nbest over the least of the three roundings: at most {max(misses):.3f}")
        print(f"time of best over the default's: median {median(times):.2f}, at most {max(times):.2f}")


def ripples(paths: list[Path], mapper: Mapper) -> None:
    """Print the proved ripple of every choice, and the gains over the baseline."""
    _print_header("spec", "states", *map(str, CHOICES), "best chose")
    stream, results = iter(mapper(certify, [(path, each) for path in paths for each in CHOICES])), Results()
    for path in paths:
        row = results[path.stem] = {choice: next(stream) for choice in CHOICES}
        cells = (_cell(result.ripple) for result in row.values())
        _print_row(path.stem, str(qsdgen.load_spec(path).n), *cells, row[BEST].rounding)
    _print_gains(results)
    _print_against_yardstick(results)
    _print_cost_of_best(results)


def builds(paths: list[Path], mapper: Mapper) -> None:
    """Print what a whole default build sees and spends, and what the paper's method proves."""
    _print_header("spec", "bound/worst", "s", "MB", "ripple of paper")
    choices = (DEFAULT, PAPER)
    stream, results = iter(mapper(build, [(path, each) for path in paths for each in choices])), Results()
    for path in paths:
        row = results[path.stem] = {choice: next(stream) for choice in choices}
        usual = row[DEFAULT]
        spent = _cell(usual.seconds, ".0f"), _cell(usual.megabytes, ".0f")
        _print_row(path.stem, _cell(usual.over_worst), *spent, _cell(row[PAPER].ripple))
    unstable = _groups(results).get("not stable alone", {})
    if ratios := [ratio for row in unstable.values() if (ratio := row[DEFAULT].over_worst)]:
        print(f"\nbound over worst seen, not stable alone: median {median(ratios):.2f}")
    pairs = [
        (ours, theirs)
        for row in results.values()
        if (ours := row[DEFAULT].design_seconds) and (theirs := row[PAPER].design_seconds)
    ]
    if pairs:
        ours, theirs = map(sum, zip(*pairs, strict=True))
        print(f"design time on the {len(pairs)} plants both handle: optimal is {ours / theirs:.2f} of paper")


def main() -> None:
    """Print Markdown tables."""
    tables = {"ripples": ripples, "builds": builds}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=HERE.parent / "examples" / "specs")
    parser.add_argument("--table", choices=tables, help="print only this one")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the specs to take, by file name")
    parser.add_argument("--jobs", type=int, help="jobs at a time; by default one for each core")
    given = parser.parse_args()
    paths = [path for path in sorted(given.folder.glob("*.toml")) if path.stem in (given.only or [path.stem])]
    if not paths:
        parser.error(f"found no such spec in {given.folder}")
    with ProcessPoolExecutor(given.jobs, max_tasks_per_child=1) as pool:
        for name in [given.table] if given.table else tables:
            tables[name](paths, pool.map)


if __name__ == "__main__":
    main()
