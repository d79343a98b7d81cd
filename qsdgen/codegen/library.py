"""Prints what makes the output folder a library: build-system files, examples and the self-test."""

from qsdgen.certify.claim import Certified
from qsdgen.codegen.environment import environment
from qsdgen.codegen.vectors import STEPS_PER_EPISODE, make_episodes
from qsdgen.kernel.problem import exact_time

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


def _nanoseconds(seconds: float) -> int:
    return round(exact_time(seconds) * 10**9)


def render_library(certified: Certified) -> dict[str, str]:
    """The text of each file, by its path in the folder. It depends on nothing but the argument."""
    spec, name = certified.spec, certified.spec.name
    context = {
        "name": name,
        "program": certified.program,
        "episodes": make_episodes(certified.program),
        "steps_per_episode": STEPS_PER_EPISODE,
        "period_ns": _nanoseconds(spec.period),
        "delay_ns": _nanoseconds(spec.delay),
        "jitter_ns": _nanoseconds(spec.jitter),
    }
    return {
        path.replace("NAME", name): environment().get_template(f"library/{path}.j2").render(context)
        for path in _FILES
    }
