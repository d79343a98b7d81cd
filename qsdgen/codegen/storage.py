"""How the references and the memory lie in `NAME_state_t`: as members of their own, or in ring buffers."""

from dataclasses import dataclass, replace

from qsdgen.codegen.names import field_name
from qsdgen.kernel.program import Program, Signal

SHORTEST_RING = 16
"""No chain in a folder of format 1 is this long, so the harness and the self-test fit those folders too."""


@dataclass(frozen=True)
class Ring:
    """A chain of memory words. Its position is the index of the oldest, and newer words follow that."""

    numbers: tuple[int, ...]
    """Of its signals, newest first."""
    newest: Signal
    """The array is named after this word."""
    oldest: Signal
    """The only word that the step reads. Its range holds those of all the others."""

    @property
    def length(self) -> int:
        """The number of words."""
        return len(self.numbers)


@dataclass(frozen=True)
class Storage:
    """The layout of one program's state."""

    program: Program
    plain: tuple[int, ...]
    """The numbers of the signals that are members of their own."""
    rings: tuple[Ring, ...]

    @property
    def members(self) -> list[Signal]:
        """Those signals."""
        return [self.program.signals[number] for number in self.plain]

    @property
    def order(self) -> list[int]:
        """The number of every signal in the state: the plain ones, then each ring from its oldest word."""
        return [*self.plain, *(number for ring in self.rings for number in reversed(ring.numbers))]

    def words(self, name: str, pointer: str) -> list[str]:
        """The C lvalue of each word of `program.memory`, given an expression that points to the state."""
        signals = self.program.signals
        places = {number: f"{pointer}->{field_name(name, signals[number])}" for number in self.plain}
        for ring in self.rings:
            array = f"{pointer}->{field_name(name, ring.newest)}"
            for offset, number in enumerate(reversed(ring.numbers)):
                places[number] = f"{array}[({array}_at + {offset}U) % {ring.length}U]"
        return [places[number] for number in range(self.program.first_memory, self.program.first_row)]

    def seen_by_step(self) -> Program:
        """The program with each ring as one word: the step reads the oldest, and writes over it."""
        program = self.program
        sources = dict(enumerate(program.updates, program.first_memory))
        for ring in self.rings:
            sources[ring.numbers[-1]] = sources[ring.numbers[0]]
        hidden = {number for ring in self.rings for number in ring.numbers[:-1]}
        kept = [number for number in range(len(program.signals)) if number not in hidden]
        renumbered = {old: new for new, old in enumerate(kept)}
        words = [number for number in kept if number in sources]
        return replace(
            program,
            memory=tuple(program.signals[number] for number in words),
            rows=tuple(
                replace(row, terms=tuple((renumbered[operand], k) for operand, k in row.terms))
                for row in program.rows
            ),
            commands=tuple(renumbered[number] for number in program.commands),
            updates=tuple(renumbered[sources[number]] for number in words),
            takeover=None,
        )


def storage_of(program: Program) -> Storage:
    """Every long chain becomes a ring, unless another signal has the name that its position needs."""
    signals = program.signals
    names = {signal.name for signal in signals}
    rings = tuple(
        Ring(chain, signals[chain[0]], signals[chain[-1]])
        for chain in program.chains
        if len(chain) >= SHORTEST_RING and f"{signals[chain[0]].name}_at" not in names
    )
    in_rings = {number for ring in rings for number in ring.numbers}
    stored = range(len(program.sensors), program.first_row)
    return Storage(program, tuple(number for number in stored if number not in in_rings), rings)
