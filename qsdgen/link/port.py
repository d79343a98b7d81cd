"""Steps a controller on a board that runs the firmware's `pil` image, over a serial port.

docs/firmware.md has the protocol, and firmware/app/pil.c is its other end.
"""

import errno
import os
import random
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import serial

from qsdgen.certify.claim import Certified
from qsdgen.errors import InputError
from qsdgen.link.framing import Decoder, encode
from qsdgen.targets.packing import Packing

VERSION = 1
HELLO, REFERENCE, STEP, ANSWER, REFUSED = 0x01, 0x02, 0x03, 0x80, 0xFF
HEAD = struct.Struct("<BH")
"""The kind of a frame, and its sequence number."""

_IDENTITY = struct.Struct("<BI")
_BITS_PER_BYTE = 10
_POLL = 0.005
_FIRST_WAIT, _LONGEST_WAIT = 0.04, 0.32
_REFLASH = "flash the `pil` image built from this folder"


class PortController:
    """The Stepper for a board. It starts freshly initialised."""

    def __init__(self, certified: Certified, line: serial.Serial, timeout: float) -> None:
        self.retries = 0
        """How many requests were sent again."""
        self._certified, self._line, self._timeout = certified, line, timeout
        self._packing, self._decoder = Packing(certified), Decoder()
        self._board = f"the board on {line.port}"
        # From a random start, answers left over from an earlier connection match nothing.
        self._sequence = random.SystemRandom().getrandbits(16)
        self._in_step = False
        self.reset()

    def reset(self) -> None:
        """Call `NAME_init`, and make sure that the board holds this very controller."""
        identity = self._exchange(HELLO, b"")
        self._in_step = False
        if len(identity) != _IDENTITY.size or identity[0] != VERSION:
            raise InputError(f"{self._board} speaks another version of the protocol: {_REFLASH}")
        found, wanted = _IDENTITY.unpack(identity)[1], self._certified.program.fingerprint
        if found != wanted:
            raise InputError(
                f"{self._board} holds another controller (its fingerprint is {found:08X}, and that of "
                f"{self._certified.spec.name} is {wanted:08X}): {_REFLASH}"
            )
        self._in_step = True

    def set_reference(self, counts: Sequence[int]) -> None:
        """Call `NAME_set_reference`."""
        if packed := self._packing.references(counts):
            self._exchange(REFERENCE, packed)

    def step(self, sensors: Sequence[int]) -> tuple[list[int], int]:
        """Call `NAME_step` exactly once, and return the commands and the status."""
        answer = self._exchange(STEP, self._packing.sensors(sensors))
        if len(answer) != 1 + self._packing.commands.size:
            raise InputError(f"{self._board} answered a step with {len(answer)} bytes: {_REFLASH}")
        return list(self._packing.commands.unpack(answer[1:])), answer[0]

    def _exchange(self, kind: int, payload: bytes) -> bytes:
        if kind != HELLO and not self._in_step:
            raise InputError(f"the state of {self._board} is unknown after a failure: reset the controller")
        self._in_step = False
        self._sequence = (self._sequence + 1) % 2**16
        try:
            answer = self._ask(kind, encode(HEAD.pack(kind, self._sequence) + payload))
        except OSError as error:
            raise InputError(f"the connection to {self._board} was lost ({error})") from error
        self._in_step = True
        return answer

    def _ask(self, kind: int, request: bytes) -> bytes:
        """Send a request until it is answered. The board knows a repeat by its sequence number."""
        on_the_wire = 2 * (len(request) + self._packing.commands.size) * _BITS_PER_BYTE / self._line.baudrate
        deadline, wait, heard = time.monotonic() + on_the_wire + self._timeout, _FIRST_WAIT, 0
        answered, refused = (HEAD.pack(head, self._sequence) for head in (kind | ANSWER, REFUSED))
        while True:
            self._line.write(request)
            again = min(deadline, time.monotonic() + on_the_wire + wait)
            while True:
                received = self._line.read(max(1, self._line.in_waiting))
                heard += len(received)
                for frame in self._decoder.feed(received):
                    if frame.startswith(answered):
                        return frame[HEAD.size :]
                    if frame.startswith(refused):
                        raise InputError(
                            f"{self._board} restarted in the middle of the run, and lost the controller's "
                            "state: check its power, and that no other program uses the port"
                        )
                if time.monotonic() >= again:
                    break
            if again == deadline:
                raise InputError(self._unanswered(kind, heard))
            self.retries += 1
            wait = min(2 * wait, _LONGEST_WAIT)

    def _unanswered(self, kind: int, heard: int) -> str:
        what = f"sent {heard} bytes but no valid answer" if heard else "was silent"
        advice = "check its cable and its power"
        if kind == HELLO:
            advice = f"{_REFLASH}, and check that it runs at {self._line.baudrate} baud"
        return f"{self._board} {what} for {self._timeout:g} s: {advice}"


def _why_not_open(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number in (errno.EAGAIN, errno.EBUSY):
        return "another program is using it"
    if number == errno.EACCES:
        return "permission denied; on Linux, join the group that owns it, usually dialout"
    if number:
        return os.strerror(number)
    # On Windows pyserial gives no number, only the repr of an OSError whose words may be in any language.
    # A port there has no owner, so access is denied only while it is open elsewhere.
    if "PermissionError(" in str(error):
        return "another program is using it, such as a serial monitor; close that"
    if "FileNotFoundError(" in str(error):
        return "there is no such port; the Device Manager lists them under Ports"
    return str(error)


@contextmanager
def open_port(
    certified: Certified, device: str | os.PathLike[str], *, baud: int = 115200, timeout: float = 5.0
) -> Iterator[PortController]:
    """The controller on the board at `device`, such as /dev/ttyACM0 or COM3.

    Each request is repeated for up to `timeout` seconds, which outlasts an Arduino's bootloader.
    A port that does not open, a silent board or another controller on it is an InputError.
    """
    if not (baud > 0 and 0 < timeout < float("inf")):
        raise InputError(f"baud and timeout must be positive numbers, not {baud} and {timeout}")
    try:
        line = serial.Serial(os.fspath(device), baud, timeout=_POLL, write_timeout=timeout, exclusive=True)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot open the serial port {device}: {_why_not_open(error)}") from error
    with line:
        yield PortController(certified, line, timeout)
