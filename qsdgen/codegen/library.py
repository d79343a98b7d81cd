"""Prints what makes the output folder a library: build-system files, examples and the self-test."""

import numpy as np

from qsdgen.certify.claim import Certified
from qsdgen.codegen.environment import environment
from qsdgen.codegen.header import nanoseconds
from qsdgen.codegen.storage import storage_of
from qsdgen.codegen.vectors import STEPS_PER_EPISODE, long_run, make_episodes, takeover_digest

_FILES = (
    "CMakeLists.txt",
    "README.md",
    "library.json",
    "library.properties",
    "examples/control_loop/control_loop.ino",
    "examples/self_test/self_test.ino",
    "examples/self_test/NAME_self_test.c",
    "examples/self_test/NAME_self_test.h",
    "extras/firmware-binding.h",
    "extras/self_test_main.c",
    "zephyr/CMakeLists.txt",
    "zephyr/Kconfig",
    "zephyr/module.yml",
)


_LONGEST_32_BIT_WAIT = 2**31 * 1e-6
"""In seconds: half of the range of Arduino's micros()."""


def render_library(certified: Certified) -> dict[str, str]:
    """The text of each file, by its path in the folder. It depends on nothing but the argument."""
    spec, name = certified.spec, certified.spec.name
    episodes, storage = make_episodes(certified.program), storage_of(certified.program)
    nearest_setpoints = np.clip(0, spec.setpoint_low, spec.setpoint_high)
    context = {
        "name": name,
        "program": certified.program,
        "episodes": episodes,
        "long_run": long_run(certified.program, episodes[0]) if storage.rings else None,
        "takeover_digest": certified.program.takeover and takeover_digest(certified.program, episodes),
        "steps_per_episode": STEPS_PER_EPISODE,
        "storage": storage,
        "jitter_ns": nanoseconds(spec.jitter),
        "has_sample_jitter": spec.sample_jitter > 0,
        "long_waits": 2 * spec.period + spec.delay >= _LONGEST_32_BIT_WAIT,
        "operating": {
            "COMMANDS": spec.actuator.origin.tolist(),
            "SENSORS": spec.sensor.origin.tolist(),
            "SETPOINTS": (nearest_setpoints + spec.sensor.origin[list(spec.tracked)]).tolist(),
        },
    }
    return {
        path.replace("NAME", name): environment().get_template(f"library/{path}.j2").render(context)
        for path in _FILES
    }
