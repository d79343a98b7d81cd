"""Runs a cross-compiled controller, one step at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from qsdgen.certify.claim import Certified
from qsdgen.codegen.names import actuator_bits
from qsdgen.targets.avr import open_avr
from qsdgen.targets.cross import STATE_SYMBOL, Image, build_image, cross_compiler
from qsdgen.targets.machine import BUFFERS, Machine, require_unicorn
from qsdgen.targets.packing import Packing
from qsdgen.targets.sources import Sources
from qsdgen.targets.stepper import Stepper


class EmulatedController:
    """The Stepper for a Cortex-M or RV32 image. It starts freshly initialised."""

    def __init__(self, certified: Certified, image: Image) -> None:
        program = certified.program
        self.machine = Machine(image)
        self._name = certified.spec.name
        self._packing = Packing(certified)
        self._state = image.symbols[STATE_SYMBOL]
        # The arrays are aligned no better than C promises.
        self._input = BUFFERS + self._packing.sensor_bytes
        inputs = len(program.sensors) + len(program.references)
        self._output = BUFFERS + 4 * (inputs + 1) + actuator_bits(program) // 8
        self.reset()

    @property
    def state(self) -> bytes:
        """The bytes of `NAME_state_t`."""
        return self.machine.read(self._state, self.machine.image.ram)

    @state.setter
    def state(self, contents: bytes) -> None:
        self.machine.write(self._state, contents)

    def reset(self) -> None:
        """Call `NAME_init`, on memory that is not zero already."""
        self.state = b"\x55" * self.machine.image.ram
        self.machine.call(f"{self._name}_init", self._state)

    def set_reference(self, counts: Sequence[int]) -> None:
        """Call `NAME_set_reference`."""
        if packed := self._packing.references(counts):
            self.machine.write(self._input, packed)
            self.machine.call(f"{self._name}_set_reference", self._state, self._input)

    def step(self, sensors: Sequence[int]) -> tuple[list[int], int]:
        """Call `NAME_step`, and return the commands and the status."""
        self.machine.write(self._input, self._packing.sensors(sensors))
        status = self.machine.call(f"{self._name}_step", self._state, self._input, self._output)
        commands = self._packing.commands
        return list(commands.unpack(self.machine.read(self._output, commands.size))), status


@contextmanager
def open_target(certified: Certified, sources: Sources, target: str) -> Iterator[Stepper]:
    """The C, built for cortex-m0, cortex-m4, rv32 or avr and running in an emulator."""
    if target == "avr":
        with open_avr(certified, sources) as stepper:
            yield stepper
    else:
        compiler = cross_compiler(target)
        require_unicorn(target)
        yield EmulatedController(certified, build_image(certified.spec.name, sources, target, compiler))
