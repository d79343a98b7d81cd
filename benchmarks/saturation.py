"""Prints how much larger a start box is certified once saturation is allowed.

    python benchmarks/saturation.py [FOLDER] [--only NAME ...] [--seconds S]

Each plant that is not stable alone gets its default gain as `design.K`. Boxes are multiples of the largest
one of its shape that never saturates. Rising multiples are proved until one fails or takes too long.
"""

import argparse
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np

from qsdgen import load_spec
from qsdgen.common import silent
from qsdgen.design import headroom
from qsdgen.design.obstacles import poles_per_second
from qsdgen.design.saturation import recovered_share
from qsdgen.errors import ClaimError, InfeasibleError
from qsdgen.model.loop import Loop
from qsdgen.pipeline.proving import best_record, candidates
from qsdgen.spec.types import Spec

MULTIPLES = (1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0)
MOST_SIMULATED = 16.0


def _give_up(*_: object) -> None:
    raise TimeoutError


def _is_proved(spec: Spec, seconds: float) -> bool:
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        best_record(candidates(spec, silent), silent)
    except (ClaimError, InfeasibleError, TimeoutError):
        return False
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return True


def measure(spec: Spec, seconds: float) -> tuple[float, float]:
    """The largest multiple that was certified, and the largest from whose corners the runs recover."""
    default = candidates(spec, silent)[0].design
    given = replace(default.spec, method="given", K=default.K)
    found = candidates(given, silent)[0]
    linear = headroom.largest_share(Loop(found.plant, found.controller), found.controller.weights)
    allowed = replace(given, start=linear * given.start, saturation_allowed=True)
    (found,) = candidates(allowed, silent)
    simulated, certified = recovered_share(found.plant, found.controller, MOST_SIMULATED), 1.0
    for multiple in MULTIPLES:
        if multiple > simulated or not _is_proved(replace(allowed, start=multiple * allowed.start), seconds):
            break
        certified = multiple
    return certified, simulated


def main() -> None:
    """Print the table, as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(__file__).parents[1] / "examples/specs")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--seconds", type=float, default=8.0, help="processor time for each box")
    options = parser.parse_args()
    signal.signal(signal.SIGPROF, _give_up)
    print("| plant | certified | simulated |\n|---|---|---|")
    for path in sorted(options.folder.glob("*.toml")):
        spec = load_spec(path)
        stable = poles_per_second(spec).real.max() * spec.period < -1e-9
        if stable or spec.tracked or path.stem not in (options.only or [path.stem]):
            continue
        with np.errstate(all="ignore"):
            certified, simulated = measure(spec, options.seconds)
        print(f"| `{path.stem}` | {certified:g} | {simulated:.2g} |", flush=True)


if __name__ == "__main__":
    main()
