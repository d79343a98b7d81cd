"""The emitted C of a build, compiled for this machine."""

import copy
import operator
from collections.abc import Sequence
from typing import Any

from qsdgen.certify.claim import Certified
from qsdgen.codegen.names import actuator_bits, sensor_bits
from qsdgen.errors import InputError
from qsdgen.fixedpoint.unrounded import recalled
from qsdgen.harness.native import ffi, load_library, render
from qsdgen.kernel.program import Program
from qsdgen.targets.sources import Sources


def held_memory(program: Program, held: Sequence[int]) -> list[int]:
    """The memory of a fresh controller, but for the words that recall past commands, which are `held`."""
    counts = dict(zip(program.commands, held, strict=True))
    return [int(counts.get(source, 0)) for source, _ in recalled(program)]


class CompiledController:
    """One freshly initialised instance of the controller in `sources`. A `Stepper`.

    It takes and gives what the C does: raw codes where the spec has them, and else signed counts.
    """

    def __init__(self, certified: Certified, sources: Sources) -> None:
        name, self.program = certified.spec.name, certified.program
        adapter = render("controller.c", name=name, program=self.program)
        self.functions = load_library({**sources, "controller.c": adapter}).qsdgenController()
        self._limits = [2 ** (bits(self.program) - 1) for bits in (sensor_bits, actuator_bits)]
        self._allocate()

    def _allocate(self) -> None:
        self.state = ffi().new("int64_t[]", self.functions.size // 8 + 1)
        self._commands = ffi().new("int32_t[]", len(self.program.commands))
        self.reset()

    def another(self) -> "CompiledController":
        """A fresh instance of the same code, which shares no state with this one."""
        other = copy.copy(self)
        other._allocate()
        return other

    def reset(self) -> None:
        """Call `NAME_init`, on a state full of rubbish, as an uninitialised one may be."""
        ffi().memmove(self.state, b"\xa5" * self.functions.size, self.functions.size)
        self.functions.init(self.state)

    def init_bumpless(self, sensors: Sequence[int], commands: Sequence[int]) -> int:
        """Call `NAME_init_bumpless`, on such a state too, and return its status."""
        if self.program.takeover is None:
            raise InputError("this folder's C has no bumpless start: build it again with this qsdgen")
        readings = self._checked(sensors, len(self.program.sensors), "sensor")
        held = self._checked(commands, len(self.program.commands), "command")
        ffi().memmove(self.state, b"\xa5" * self.functions.size, self.functions.size)
        return int(self.functions.take_over(self.state, readings, held))

    def set_reference(self, counts: Sequence[int]) -> int | None:
        """Call `NAME_set_reference`, and return its status. That of a folder of format 1 has none."""
        status = self.functions.refer(
            self.state, self._checked(counts, len(self.program.references), "setpoint")
        )
        return None if status < 0 else int(status)

    def step(self, sensors: Sequence[int]) -> tuple[list[int], int]:
        """Call `NAME_step`, and return the commands and the status."""
        counts = self._checked(sensors, len(self.program.sensors), "sensor")
        status = self.functions.step(self.state, counts, self._commands)
        return list(self._commands), status

    @property
    def memory(self) -> list[int]:
        """The words of `program.memory`, as the C holds them."""
        words = ffi().new("int32_t[]", len(self.program.memory))
        self.functions.peek(self.state, words)
        return list(words)

    def hold(self, commands: Sequence[int]) -> None:
        """Make a fresh controller recall that the actuators have been at these counts (not codes)."""
        self.functions.poke(self.state, held_memory(self.program, commands))

    def _checked(self, values: Any, size: int, what: str) -> list[int]:
        try:
            counts = [operator.index(value) for value in values]
        except TypeError:
            raise InputError(f"{what} counts must be a list of whole numbers, not {values!r}") from None
        if len(counts) != size:
            raise InputError(f"the controller takes {size} {what} counts, not {len(counts)}")
        limit = self._limits[what == "command"]
        if not all(-limit <= count < limit for count in counts):
            raise InputError(f"{what} counts must lie in {-limit}..{limit - 1}, unlike {counts}")
        return counts
