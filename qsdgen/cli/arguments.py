"""Lists, times and output paths, as they are typed on a command line. None stays None."""

import math
import os
import re
from pathlib import Path

from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.spec import values
from qsdgen.storage import MANIFEST
from qsdgen.swap import draft_in


def numbers(flag: str, words: list[str] | None) -> Array | None:
    """Numbers parted by spaces or commas, with or without brackets."""
    if words is None:
        return None
    try:
        return values.vector(f"[{' '.join(words).strip().removeprefix('[').removesuffix(']')}]")
    except ValueError as error:
        raise InputError(f"{flag} {error}") from None


def assignments(flag: str, words: list[str] | None) -> dict[str, float] | None:
    """NAME=VALUE pairs, parted by spaces or commas."""
    if words is None:
        return None
    found: dict[str, float] = {}
    for word in re.split(r"[\s,]+", re.sub(r"\s*=\s*", "=", " ".join(words)).strip(" ,")):
        name, _, text = word.partition("=")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not name or not math.isfinite(value):
            raise InputError(f"{flag} has {word!r}, but takes NAME=VALUE with a number, such as mass=0.55")
        if name in found:
            raise InputError(f"{flag} gives {name} twice: keep one value")
        found[name] = value
    return found


def time(flag: str, word: str, *, rate: bool = False) -> float:
    """Seconds, or a time with its unit."""
    try:
        return values.seconds(word + "s" if re.search(r"[\d.]$", word) else word, rate=rate)
    except ValueError:
        rates = ", or a rate such as 1kHz" if rate else ""
        raise InputError(
            f"{flag} is {values.shown(word)}, but takes seconds (0.5), a time such as 10ms{rates}"
        ) from None


def schedule(words: list[str] | None) -> Path | list[list[float]] | None:
    """A file, or words such as 2s=0.5, with a comma between the setpoints of several sensors."""
    if words is None:
        return None
    if len(words) == 1 and ("=" not in words[0] or os.path.isfile(words[0])):
        return Path(words[0])
    rows = []
    for word in re.sub(r"\s*([=,])\s*", r"\1", " ".join(words)).split():
        when, _, listed = word.partition("=")
        setpoints = listed.split(",")
        if not all(re.fullmatch(values.NUMBER, setpoint) for setpoint in setpoints):
            raise InputError(
                f"--schedule has {values.shown(word)}, but takes one CSV file, or TIME=SETPOINT pairs parted "
                "by spaces, such as 0=0.2 1.5s=-0.1"
            )
        rows.append([time("a time of --schedule", when), *map(float, setpoints)])
    return rows


def items(words: list[str] | None) -> list[str] | None:
    """Words parted by spaces or commas."""
    return None if words is None else [item.strip() for item in ",".join(words).split(",") if item.strip()]


def periods(words: list[str] | None) -> list[float] | None:
    """Times and rates. 2,5ms could be one period or two, and so is refused."""
    for word in words or ():
        if re.search(r"(?:^|,)\d+,\d", word):
            raise InputError(
                f"--periods has {word!r}: write decimals with a point, and part periods by spaces"
            )
    listed = items(words)
    return None if listed is None else [time("--periods", word, rate=True) for word in listed]


def bits(flag: str, words: list[str] | None) -> list[int] | None:
    """Whole numbers, and ranges such as 4..12, which hold both ends."""
    listed, found = items(words), list[int]()
    for word in listed or ():
        match = re.fullmatch(r"([0-9]{1,3})(?:(?:\.\.|-|:)([0-9]{1,3}))?", word)
        if not match:
            raise InputError(f"{flag} has {word!r}, but takes whole numbers, or a range such as 4..12")
        first, last = sorted((int(match[1]), int(match[2] or match[1])))
        found += range(first, last + 1)
    return None if listed is None else found


def check_writable(folder: Path) -> None:
    """Refuse, before the long work, a folder that cannot be made or written to."""
    nearest = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError(f"cannot write in {folder}: {nearest} is not a folder")
    try:
        probe = draft_in(nearest)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None


def check_output(path: Path | None) -> None:
    """Likewise for a file, which may replace neither a spec, a plant nor part of a build."""
    if path is None:
        return
    if path.is_dir():
        raise InputError(f"{path} is a folder: give the name of a file")
    if path.is_file():
        real = path.resolve()
        if real.suffix.lower() in (".toml", ".mat", ".npz", ".c", ".h"):
            raise InputError(f"{path} is an input or source file, and would be lost: give another name")
        if real.name in ("design.json", "report.html", MANIFEST) and (real.parent / MANIFEST).exists():
            raise InputError(f"{path} belongs to a build, which would be broken: give another name")
    if path.is_file() or not path.exists():
        check_writable(path.parent)
