"""The commands and their flags. Nothing heavy is imported, so that `--help` answers at once."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from qsdgen.errors import InputError

_STATUSES = (
    "Exit status: 0 fine; 1 a claim is broken; 2 bad input; 3 no certified design meets the spec; "
    "4 a needed tool is missing; 130 interrupted."
)
_CROSS_TARGETS = "cortex-m0, cortex-m4, rv32 or avr"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # Before Python 3.14, argparse takes -1e-3 and -1,2 for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nsee `{self.prog} --help`")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from qsdgen.common import VERSION

        print(f"qsdgen {VERSION}")
        parser.exit()


def _path(text: str) -> Path:
    if not text:  # An unset shell variable must not mean the working folder.
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text)


def make_parser() -> argparse.ArgumentParser:
    """Values that need more than a type are read in `arguments`."""
    parser = _Parser(
        prog="qsdgen",
        description="From a plant with coarse converters to fixed-point C with a proved bound.",
        epilog=_STATUSES,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    parser.add_argument("--json", action="store_true", help=argparse.SUPPRESS)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, does: str, takes: str) -> Any:
        sub = commands.add_parser(
            name, help=does, description=f"{does[0].upper()}{does[1:]}.", epilog=_STATUSES
        )
        add = sub.add_argument
        add("--json", action="store_true", default=argparse.SUPPRESS, help="print the result as JSON")
        if takes == "SPEC":
            add("spec", metavar="SPEC", type=_path, help="a TOML spec")
            add("--method", metavar="M", help="optimal, pid, lqr, paper or given (default: the spec's)")
            add("--rounding", metavar="R", help="toward-zero, nearest, shaped or best (default: the spec's)")
        elif takes == "DIR":
            add("folder", metavar="DIR", type=_path, help="a folder that `qsdgen build` wrote")
        return add

    add = command("init", "write a commented spec to start from", "")
    add("file", metavar="FILE", type=_path, nargs="?", help="default: controller.toml, or NAME.toml")
    add("--example", metavar="NAME", help="a published plant, such as cart_pendulum; a wrong name lists them")

    add = command("build", "design, prove and test a controller, and write its C and report", "SPEC")
    add("-o", "--output", metavar="DIR", type=_path, required=True, help="the folder to write")

    add = command("design", "find the gains alone, with no proof and no C", "SPEC")
    add("-o", "--output", metavar="FILE", type=_path, help="the JSON file to write")

    add = command("check", "prove a build's claim again, with no solver", "DIR")
    add("--spec", metavar="FILE", type=_path, help="also require that the proof is about this spec")

    add = command("simulate", "run a build's C in closed loop", "DIR")
    add("--target", metavar="T", default="host", help=f"host (default), {_CROSS_TARGETS}")
    add("--port", metavar="DEVICE", help="the serial port of a board that runs the firmware")
    add("--start", metavar="X", nargs="+", help="the initial state (default: a corner of the start box)")
    add("--duration", metavar="TIME", help="seconds, or such as 500ms (default: well past the settle time)")
    add("--seed", metavar="N", type=int, default=0, help="for noise, jitter and disturbance (default: 0)")
    add("--setpoint", metavar="R", nargs="+", help="for each tracked sensor (default: the largest)")
    add("--schedule", metavar="TIME=R", nargs="+", help="setpoints from each time on, or a CSV file of them")
    add("--ramp", action="store_true", help="join the schedule's setpoints by straight lines")
    add("--load", metavar="D", nargs="+", help="the constant disturbance (default: the largest)")
    add("--held", metavar="U", nargs="+", help="the commands that act at first (default: the operating ones)")
    add("--bumpless", action="store_true", help="take over the plant as it is at --start, under --held")
    add("--set", metavar="NAME=VALUE", nargs="+", action="extend", help="a parameter (default: nominal)")
    add("--plant", metavar="OTHER_SPEC", type=_path, help="run against this plant; the proof is not about it")
    add("--csv", metavar="FILE", type=_path, help="write the whole run as CSV")
    add("--plot", metavar="FILE", type=_path, help="draw the run as .png, .svg or .pdf")

    add = command("cost", "measure instructions, flash, RAM and stack on each target", "DIR")
    add("--target", metavar="T", action="append", help=f"only {_CROSS_TARGETS}; may be repeated")

    add = command("sweep", "certify the ripple over resolutions, periods and roundings", "SPEC")
    add("-o", "--output", metavar="DIR", type=_path, help="for the CSV and the plot (default: NAME-sweep)")
    add("--actuator-bits", metavar="N", nargs="+", help="such as 4..12, or 8 10 12")
    add("--sensor-bits", metavar="N", nargs="+", help="likewise")
    add("--periods", metavar="TIME", nargs="+", help="such as 0.01 5ms 1kHz")
    add("--roundings", metavar="R", nargs="+", help="any of toward-zero, nearest, shaped and best")
    add("--ripple", metavar="TARGET", type=float, help="name the coarsest hardware that reaches this ripple")
    add("--jobs", metavar="N", type=int, help="processes to use (default: one for each core)")
    return parser
