"""The numbers that a build folder hands to firmware and to the Arduino sketch."""

import re

import numpy as np

from qsdgen.kernel.csource.macros import nanoseconds
from qsdgen.kernel.csource.tokens import Cursor, Refusal, reading, tokenise
from qsdgen.kernel.problem import Problem

BINDING = "extras/firmware-binding.h"
SKETCH = "examples/control_loop/control_loop.ino"


def _operating_codes(problem: Problem) -> dict[str, list[int]]:
    """The codes that are in range and nearest the operating point."""
    setpoints = np.clip(0, problem.setpoint_low, problem.setpoint_high)
    return {
        "COMMANDS": problem.actuator.origin.tolist(),
        "SENSORS": problem.sensor.origin.tolist(),
        "SETPOINTS": (setpoints + problem.sensor.origin[list(problem.tracked)]).tolist(),
    }


def verify_binding(problem: Problem, text: str) -> None:
    """Raise ClaimError unless the firmware gets this controller, with the numbers of the proof.

    The file takes the delay and the jitter from the header. In format 1 it has the numbers themselves.
    """
    name = problem.name
    with reading(BINDING):
        cursor = Cursor(tokenise(text))
        cursor.expect(f"""
            #ifndef QSDGEN_FIRMWARE_BINDING
            #define QSDGEN_FIRMWARE_BINDING
            #include "../examples/self_test/{name}_self_test.h"
            #include "../src/{name}.h"
            #define CONTROLLER(suffix) {name}_##suffix
        """)
        for macro, seconds in (("DELAY_NS", problem.delay), ("JITTER_NS", problem.jitter)):
            if not cursor.take(f"#define CONTROLLER_{macro} {name}_{macro}"):
                cursor.expect(f"#define CONTROLLER_{macro} {nanoseconds(seconds)}ULL")
        for kind, codes in _operating_codes(problem).items():
            line = f"#define CONTROLLER_OPERATING_{kind} {{{', '.join(map(str, codes))}}}"
            if any(codes):
                cursor.expect(line)
            else:  # format 1 has no such line, and the firmware then uses zeros
                cursor.take(line)
        cursor.expect("#endif")
        cursor.expect_end()


def verify_sketch(problem: Problem, text: str) -> None:
    """Raise ClaimError if the sketch sets one of its times to a number that is not the proof's.

    It takes them from the header, but in format 1 it has the numbers themselves. The rest of a sketch is
    an example for the user to fill in, and is not read.
    """
    period = nanoseconds(problem.period)
    times = {
        "periodMicros": period // 1000,
        "periodExtraNanos": period % 1000,
        "delayMicros": nanoseconds(problem.delay) // 1000,
        "jitterMicros": nanoseconds(problem.jitter) // 1000,
    }
    with reading(SKETCH):
        for found in re.finditer(rf"\b({'|'.join(times)})\s*=\s*(\d+)[UL]*\s*;", text):
            constant, digits = found.groups()
            if digits != str(times[constant]):
                line = text.count("\n", 0, found.start()) + 1
                raise Refusal(line, f"{constant} is {digits}, but the proof is for {times[constant]}")
