"""Fixed-point C for quantized sampled-data feedback, with a proved bound.

The names in `__all__` are the public API. Each is imported when first used, so that the command line
starts at once and the checker loads no solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qsdgen.errors import ClaimError, InfeasibleError, InputError, MissingToolError, QsdgenError

if TYPE_CHECKING:
    from qsdgen.analysis.attractor import Attractor
    from qsdgen.api import Build, Design, build, check, design_controller
    from qsdgen.common import firmware_folder
    from qsdgen.harness.run import Run
    from qsdgen.spec.reader import load_spec
    from qsdgen.spec.types import Spec
    from qsdgen.study.result import Sweep
    from qsdgen.study.sweep import SweepInterrupted, run_sweep

__all__ = [
    "Attractor",
    "Build",
    "ClaimError",
    "Design",
    "InfeasibleError",
    "InputError",
    "MissingToolError",
    "QsdgenError",
    "Run",
    "Spec",
    "Sweep",
    "SweepInterrupted",
    "build",
    "check",
    "design_controller",
    "firmware_folder",
    "load_spec",
    "run_sweep",
]

_OUTSIDE_API = {
    "Attractor": "analysis.attractor",
    "Run": "harness.run",
    "Spec": "spec.types",
    "Sweep": "study.result",
    "SweepInterrupted": "study.sweep",
    "firmware_folder": "common",
    "load_spec": "spec.reader",
    "run_sweep": "study.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'qsdgen' has no attribute {name!r}")
    return getattr(import_module(f"qsdgen.{_OUTSIDE_API.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
