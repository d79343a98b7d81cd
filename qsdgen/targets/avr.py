"""Runs a controller on an ATmega328P in libsimavr, which counts cycles exactly."""

import struct
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from cffi import FFI

from qsdgen.certify.claim import Certified
from qsdgen.errors import ClaimError, InputError, MissingToolError
from qsdgen.targets.cross import STATE_SYMBOL, Image, build_image, cross_compiler
from qsdgen.targets.packing import Packing
from qsdgen.targets.sources import Sources
from qsdgen.targets.toolchain import LIBRARY_SUFFIX, host_compiler

_FLASH_BYTES = 32 * 1024
_RAM_END = 0x900
_DATA_SPACE = 0x800000
"""Where the linker places address 0 of the data space."""
_ARGUMENT_REGISTERS = (24, 22, 20)
_MOST_INSTRUCTIONS = 20_000_000
_OUT_OF_STACK = 2

_DECLARATIONS = """
void *core_open(void);
void core_close(void *);
uint8_t *core_flash(void *);
uint8_t *core_data(void *);
int core_call(void *, uint32_t, uint16_t, uint32_t, uint32_t[3]);
"""


class StepCost(NamedTuple):
    """Of `NAME_step`, from its first instruction through its return."""

    cycles: int
    instructions: int
    stack: int
    """Bytes, with the return address."""


@cache
def _simulator() -> tuple[FFI, Any]:
    ffi = FFI()
    ffi.cdef(_DECLARATIONS)
    sources = [str(Path(__file__).with_name("simavr.c")), "-lsimavr"]
    with tempfile.TemporaryDirectory(prefix="qsdgen-", ignore_cleanup_errors=True) as scratch:
        library = Path(scratch, f"core{LIBRARY_SUFFIX}")
        try:
            host_compiler().shared_library(sources, library, flags=["-std=gnu99"], libc=True)
            return ffi, ffi.dlopen(str(library))
        except (InputError, OSError) as error:
            said = next((line for line in str(error).splitlines()[1:] if "simavr" in line), str(error))
            raise MissingToolError(
                f"avr runs in libsimavr: install the package libsimavr-dev ({said})"
            ) from error


class AvrController:
    """The Stepper for an AVR image. It starts freshly initialised."""

    def __init__(self, certified: Certified, image: Image) -> None:
        self.cost = StepCost(0, 0, 0)
        """That of the last step."""
        self._name, self._packing = certified.spec.name, Packing(certified)
        program = certified.program
        self._state = image.symbols[STATE_SYMBOL] - _DATA_SPACE
        self._input = image.symbols["_end"] - _DATA_SPACE
        inputs = max(len(program.sensors), len(program.references))
        self._output = self._input + inputs * self._packing.sensor_bytes
        self._stack_floor = self._output + self._packing.commands.size
        self._symbols = image.symbols
        if image.flash > _FLASH_BYTES - 2:
            raise InputError(
                f"{self._name} needs {image.flash} bytes of flash, but the ATmega328P has 32 KiB"
            )
        if self._stack_floor > _RAM_END - 2:
            raise self._out_of_ram()

        self._ffi, self._library = _simulator()
        self._core = self._library.core_open()
        if not self._core:
            raise MissingToolError("this libsimavr has no ATmega328P: install the package libsimavr-dev")
        self._data = self._ffi.buffer(self._library.core_data(self._core), _RAM_END)
        flash = self._ffi.buffer(self._library.core_flash(self._core), _FLASH_BYTES)
        for address, contents in image.sections.items():
            memory, start = (flash, address) if address < _DATA_SPACE else (self._data, address - _DATA_SPACE)
            memory[start : start + len(contents)] = contents

    @property
    def cycles(self) -> int:
        """Those of the last step."""
        return self.cost.cycles

    def reset(self) -> None:
        """Call `NAME_init`, on memory that is not zero already."""
        self._call("init", b"", scramble=True)

    def set_reference(self, counts: Sequence[int]) -> None:
        """Call `NAME_set_reference`."""
        if packed := self._packing.references(counts):
            self._call("set_reference", packed)

    def step(self, sensors: Sequence[int]) -> tuple[list[int], int]:
        """Call `NAME_step`, and return the commands and the status."""
        self.cost = self._call("step", self._packing.sensors(sensors))
        commands = self._packing.commands.unpack_from(self._data, self._output)
        return list(commands), ord(self._data[_ARGUMENT_REGISTERS[0]])

    def close(self) -> None:
        """Free the simulated core."""
        core, self._core = self._core, None
        if core:
            self._library.core_close(core)

    def _out_of_ram(self) -> InputError:
        return InputError(f"{self._name} and its stack do not fit the 2 KiB of RAM of the ATmega328P")

    def _call(self, suffix: str, argument: bytes, *, scramble: bool = False) -> StepCost:
        function = f"{self._name}_{suffix}"
        if not self._core:
            raise InputError(f"{function} was called after its simulator was closed")
        if function not in self._symbols:
            raise ClaimError(f"the C built for avr has no function {function}")
        if scramble:
            self._data[self._state : self._input] = b"\x55" * (self._input - self._state)
        self._data[self._input : self._input + len(argument)] = argument
        for register, address in zip(
            _ARGUMENT_REGISTERS, (self._state, self._input, self._output), strict=True
        ):
            struct.pack_into("<H", self._data, register, address)
        cost = self._ffi.new("uint32_t[3]")
        failure = self._library.core_call(
            self._core, self._symbols[function], self._stack_floor, _MOST_INSTRUCTIONS, cost
        )
        if failure == _OUT_OF_STACK:
            raise self._out_of_ram()
        if failure:
            raise ClaimError(f"{function} crashed or did not return on avr")
        return StepCost(*cost)


@contextmanager
def open_avr(certified: Certified, sources: Sources, flags: Sequence[str] = ()) -> Iterator[AvrController]:
    """The C, built by avr-gcc at -Os and then `flags`, on a simulated ATmega328P."""
    image = build_image(certified.spec.name, sources, "avr", cross_compiler("avr"), flags)
    with closing(AvrController(certified, image)) as controller:
        controller.reset()
        yield controller


def avr_step_cost(certified: Certified, sources: Sources, samples: Iterable[Sequence[int]]) -> StepCost:
    """The most of each figure, as a freshly initialised controller steps through these sensor vectors."""
    most = StepCost(0, 0, 0)
    with open_avr(certified, sources) as controller:
        for sensors in samples:
            controller.step(sensors)
            most = StepCost(*map(max, most, controller.cost))
    return most


def avr_cycles(certified: Certified, sources: Sources, samples: Iterable[Sequence[int]]) -> int:
    """The most cycles that `NAME_step` takes over these sensor vectors."""
    return avr_step_cost(certified, sources, samples).cycles
