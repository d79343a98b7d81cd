"""cppcheck's MISRA add-on finds nothing in the generated C but the deviations that the manual lists."""

import re
import shutil
import subprocess

import pytest
from batches import form_flags, write_batch
from programs import dense_feedback, dressed, filter_program, random_certified, with_dead_time, with_origins
from support import ROOT, require

GNU_ARM = ["-D__GNUC__", "-D__arm__", "-D__thumb__"]
PATHS = {
    "portable": ([], []),
    "cortex-m0": ([*GNU_ARM, "-D__ARM_ARCH_6M__"], []),
    "cortex-m4": (
        [*GNU_ARM, "-D__thumb2__", "-D__ARM_FEATURE_DSP", "-D__ARM_FEATURE_SIMD32", "-D__OPTIMIZE__"],
        [],
    ),
    "compact": ([], ["COMPACT"]),
    "compact-avr": (["-D__GNUC__", "-D__AVR__", "-D__AVR_HAVE_LPMX__"], ["COMPACT"]),
}


def findings(source, flags):
    require(shutil.which("cppcheck"), "cppcheck")
    command = ["cppcheck", "-q", "--addon=misra", "--std=c99", "--platform=unix32", "--enable=style"]
    command += ["--template={file} {id} line {line}", "-DONE_CONFIGURATION", *flags, source.name]
    done = subprocess.run(command, cwd=source.parent, capture_output=True, text=True, timeout=300, check=True)
    lines = [line for line in done.stderr.splitlines() if not line.startswith("batch.")]
    return {line.split()[1].removeprefix("misra-c2012-"): line for line in lines}


def deviations():
    manual = (ROOT / "docs" / "generated-c.md").read_text(encoding="utf-8")
    return set(re.findall(r"^\| Rule (\d+\.\d+) ", manual, flags=re.M))


@pytest.mark.parametrize("path", PATHS)
def test_only_the_listed_deviations_are_found(path, tmp_path):
    batch = [dressed(dense_feedback(1, 4)), *(random_certified(seed, f"c{seed}") for seed in range(4))]
    batch.append(dressed(with_dead_time(with_origins(dense_feedback(1, 2)), 16), "ring"))
    batch.append(dressed(filter_program(0), "fine"))
    flags, macros = PATHS[path]
    found = findings(write_batch(batch, tmp_path), flags + form_flags(batch, *macros))
    found.pop("unreadVariable", None)  # random programs have rows that nothing reads
    assert "10.1" in found, "the add-on did not run"
    assert not [line for rule, line in found.items() if rule not in deviations()]
