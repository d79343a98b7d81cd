"""What the generated header says: the worth of a count on each channel, and the claim."""

from collections.abc import Sequence
from typing import Any

from qsdgen.certify.claim import Certified
from qsdgen.codegen.environment import comment_text, rounded_down, rounded_up
from qsdgen.codegen.names import actuator_bits, sensor_bits
from qsdgen.kernel.problem import exact_time
from qsdgen.kernel.program import ACTUATOR_SATURATED, MEMORY_SATURATED, SENSOR_OUT_OF_RANGE, Signal

STATUS_NAMES = {
    SENSOR_OUT_OF_RANGE: "SENSOR_OUT_OF_RANGE",
    ACTUATOR_SATURATED: "ACTUATOR_SATURATED",
    MEMORY_SATURATED: "MEMORY_SATURATED",
}


def worth_text(signal: Signal) -> str:
    """What one count stands for, with its unit."""
    return comment_text(f"{signal.worth:.10g} {signal.unit}")


def _channels(array: str, signals: Sequence[Signal]) -> list[list[str]]:
    return [
        [
            f"{array}[{index}]",
            comment_text(signal.label),
            worth_text(signal),
            f"{signal.low_code}..{signal.high_code}",
        ]
        for index, signal in enumerate(signals)
    ]


def header_context(certified: Certified) -> dict[str, Any]:
    """The variables of the header's template, all safe to print inside a comment."""
    spec, program, claim = certified.spec, certified.program, certified.claim
    signals = program.signals
    states = zip(spec.states, claim.start, claim.bound, spec.state_units, strict=True)
    return {
        "channels": [
            ["channel", "what", "one count is", "counts"],
            *_channels("sensors", program.sensors),
            *_channels("reference", program.references),
            *_channels("actuators", [signals[number] for number in program.commands]),
        ],
        "claims": [
            ["state", "start", "bound", "unit"],
            *(
                [comment_text(label), rounded_down(start), rounded_up(bound), comment_text(unit)]
                for label, start, bound, unit in states
            ),
        ],
        "settle_time": rounded_up(claim.settle_time),
        "period": repr(float(spec.period)),
        "delay": repr(float(spec.delay)),
        "jitter": repr(float(spec.jitter)),
        "period_ns": round(exact_time(spec.period) * 10**9),
        "sensor_bits": sensor_bits(program),
        "actuator_bits": actuator_bits(program),
        "status_names": STATUS_NAMES,
    }
