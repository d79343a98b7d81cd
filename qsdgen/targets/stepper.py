"""What the harness asks of a controller, wherever that runs."""

from collections.abc import Sequence
from typing import Protocol


class Stepper(Protocol):
    """One instance of a controller: on the host, in an emulator or on a board. All values are codes."""

    def reset(self) -> None:
        """Call `NAME_init`."""

    def set_reference(self, codes: Sequence[int], /) -> object:
        """Call `NAME_set_reference`."""

    def step(self, sensors: Sequence[int], /) -> tuple[list[int], int]:
        """Call `NAME_step`, and return the commands and the status."""
