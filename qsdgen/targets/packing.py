"""A controller's arguments and results as little-endian bytes, in the widths of its C types."""

import struct
from collections.abc import Sequence

from qsdgen.certify.claim import Certified
from qsdgen.codegen.names import actuator_bits, sensor_bits
from qsdgen.errors import InputError

_FORMATS = {16: "h", 32: "i"}


class Packing:
    """The layout of one controller's arrays."""

    def __init__(self, certified: Certified) -> None:
        self._name, self._program = certified.spec.name, certified.program
        self._bits = sensor_bits(self._program)
        self.sensor_bytes = self._bits // 8
        self.commands = struct.Struct(
            f"<{len(self._program.commands)}{_FORMATS[actuator_bits(self._program)]}"
        )

    def sensors(self, counts: Sequence[int]) -> bytes:
        """The argument of `NAME_step`."""
        return self._pack(counts, len(self._program.sensors), "sensor readings")

    def references(self, counts: Sequence[int]) -> bytes:
        """The argument of `NAME_set_reference`; empty where there is no such function."""
        return self._pack(counts, len(self._program.references), "setpoints")

    def _pack(self, counts: Sequence[int], length: int, what: str) -> bytes:
        try:
            return struct.pack(f"<{length}{_FORMATS[self._bits]}", *counts)
        except struct.error:
            wanted = f"{length} {what}, each an int{self._bits}_t"
            raise InputError(f"{self._name} takes {wanted}, but was given {list(counts)}") from None
