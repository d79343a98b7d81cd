"""A validated spec. Every array is in the user's own units, with one entry for each channel."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from qsdgen.common import Array
from qsdgen.kernel.problem import Problem

Method = Literal["optimal", "paper", "lqr", "given", "pid"]
Rounding = Literal["toward-zero", "nearest", "shaped", "best"]
"""The pipeline replaces "best" with one of the others, so no design, program or build folder has it."""
Solver = Literal["clarabel", "scs"]


@dataclass(frozen=True)
class Pid:
    """kp + ki / s + kd s / (tf s + 1), for one sensor and one actuator."""

    kp: float
    ki: float
    kd: float
    tf: float


@dataclass(frozen=True, eq=False)
class TransferFunction:
    """num / den in falling powers of s or z, for one sensor and one actuator. It is proper."""

    num: Array
    den: Array


@dataclass(frozen=True, eq=False)
class StateSpace:
    """From every sensor's error to every actuator. A static gain has no states."""

    A: Array
    B: Array
    C: Array
    D: Array


@dataclass(frozen=True, eq=False)
class GivenController:
    """`[controller]`: it acts on setpoint minus reading, and is added to the operating input."""

    law: Pid | TransferFunction | StateSpace
    discrete: bool = False
    """If not, it gets Tustin's rule."""


@dataclass(frozen=True)
class EquationText:
    """`plant.equations`, `.measured` and `.disturbances`, as the spec wrote them."""

    equations: str
    measured: tuple[str, ...] | None
    disturbances: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class MatrixText:
    """A linear plant with ranges: each entry of these arrays is a float, or an expression as text."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    E: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Spec(Problem):
    """A problem, with its labels, its goals and how its controller is to be found."""

    full_state: bool
    """Each sensor reads its own state: the spec gave no `plant.C` or `.measured`, and D is 0."""
    state_units: tuple[str, ...]
    inputs: tuple[str, ...]
    input_units: tuple[str, ...]
    rounding: Rounding
    setpoint_range: Array
    """The largest distance of each setpoint from the operating point, as the spec asked for it."""
    decay: float | None
    """This goal and the next are None where the spec leaves them to the design stage."""
    peak_sensitivity: float | None
    overshoot: float | None = None
    """The most that the nominal plant may overshoot after a setpoint step, as a fraction of the step."""
    method: Method
    filter: bool | None = None
    """Whether `optimal` tries to filter sensors that measure every state. None leaves it open."""
    solver: Solver | None
    K: Array | None
    k_max: int
    epsilon: float
    controller: GivenController | None = None
    """Only the method "given" has one."""
    plant_text: EquationText | MatrixText | None = None
    """What `equations` were read from, and what a stored spec holds in their place."""
    setpoint_limits: tuple[Array, Array] | None = None
    """`tracking.min` and `.max`, absolute, as the spec asked for them."""
    notices: tuple[str, ...] = ()
    """What the reader found out, or found doubtful. A stored spec does not hold them."""

    @property
    def sensor_labels(self) -> tuple[tuple[str, str], ...]:
        """Name and unit of each sensor: those of the state, where it reads one state as it is."""
        labels = []
        for index, row in enumerate(self.C):
            (read,) = np.nonzero(row)
            direct = len(read) == 1 and row[read[0]] == 1 and not self.D[index].any()
            if self.equations is not None:
                direct = direct and self.equations.operations[self.equations.measured[index]].kind == "state"
            labels.append((self.states[read[0]], self.state_units[read[0]]) if direct else (f"y{index}", ""))
        return tuple(labels)
