"""Small loops with gains and claims set by the test, whose true behaviour is known in closed form."""

from dataclasses import replace

import numpy as np
from programs import state_feedback

from qsdgen.certify.claim import Certified
from qsdgen.codegen.source import render_source
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.program import ACTUATOR_SATURATED, MEMORY_SATURATED, Program, Row, Signal
from qsdgen.spec.reader import load_spec

STEP = 2.0**-10
"""Of every sensor and actuator here, which reach to 32."""


def rig(A, B, gain, *, bound, settle=50.0, start=1.0, period=1.0, **tables):
    """u = gain @ [y; held], or y alone if `gain` is that short, around any plant. The claim is as given."""
    plant = {"A": A, "B": B, **tables.pop("plant", {})}
    spec = load_spec(
        {
            "name": "rig",
            "period": period,
            "plant": plant,
            "sensor": {"range": 32.0, "bits": 16, **tables.pop("sensor", {})},
            "actuator": {"limit": 32.0, "bits": 16},
            "goal": {"start": start, "scale": 1.0},
            **tables,
        }
    )
    sensors, commands = (
        [Signal(f"{letter}{i}", -(2**15), 2**15 - 1, worth=STEP) for i in range(count)]
        for letter, count in (("y", spec.p), ("u", spec.m))
    )
    program = state_feedback(sensors, commands, np.rint(np.atleast_2d(gain) * 1024).astype(int).tolist(), 10)
    rest = np.zeros((spec.n, spec.E.shape[1] + len(spec.tracked)))
    return Certified(spec, program, Claim(spec.start, np.full(spec.n, bound), settle, rest))


def integrator(gain=-0.5, **options):
    """dx/dt = u."""
    return rig([[0.0]], [[1.0]], [gain], **options)


def tracker():
    """dx0/dt = u + d - x0 and dx1/dt = 2 x0 + d - x1, with x0 held at r by an integrator: x1 = 2 r + d."""
    certified = rig(
        [[-1.0, 0.0], [2.0, -1.0]],
        [[1.0], [0.0]],
        [0.0],
        bound=0.02,
        plant={"C": [[1.0, 0.0]]},
        disturbance={"E": [[1.0], [1.0]], "constant": 0.5},
        tracking={"sensors": [0], "range": 2.0},
    )
    total = Signal("total", -(2**18), 2**18)
    rows = (
        Row(total, ((0, -1), (1, 1), (2, 1)), 0, "nearest", 32, MEMORY_SATURATED),
        Row(certified.program.rows[0].signal, ((3, 1),), 1, "nearest", 32, ACTUATOR_SATURATED),
    )
    references, memory = (Signal("r0", -2048, 2048),), (replace(total, name="sum"),)
    program = Program(certified.program.sensors, references, memory, rows, (4,), (3,))
    return claiming(replace(certified, program=program), rest=np.array([[0.0, 1.0], [1.0, 2.0]]))


def physical(plant, gain, *, bound, peak=None, settle=50.0, start=1.0, period=1.0, integral=None, **tables):
    """u = gain @ y in counts, around a plant of any kind. The rest point is the plant's own.

    With `integral`, each command also has that gain on the summed error of the first sensor.
    """
    converters = {"sensor": {"range": 32.0, "bits": 16}, "actuator": {"limit": 32.0, "bits": 16}}
    goal = {"start": start, "scale": 1.0}
    spec = load_spec({"name": "rig", "period": period, "plant": plant, "goal": goal, **converters, **tables})
    sensors, commands = (
        tuple(
            Signal(f"{letter}{i}", int(low), int(high), origin=int(origin))
            for i, (low, high, origin) in enumerate(zip(bank.low, bank.high, bank.origin, strict=True))
        )
        for letter, bank in (("y", spec.sensor), ("u", spec.actuator))
    )
    weights, references, memory, rows = np.atleast_2d(gain), (), (), []
    if integral is not None:
        low, high = min(int(spec.setpoint_low[0]), 0), max(int(spec.setpoint_high[0]), 0)
        references = (Signal("r0", low, high, origin=sensors[0].origin),)
        total = Signal("total", -(2**24), 2**24)
        memory = (replace(total, name="sum"),)
        rows.append(Row(total, ((0, -1), (spec.p, 1), (spec.p + 1, 1)), 0, "nearest", 32, MEMORY_SATURATED))
        weights = np.column_stack([weights, np.zeros((spec.m, 2)), integral])
    for command, row in zip(commands, np.rint(weights * 1024).astype(int).tolist(), strict=True):
        terms = tuple((number, weight) for number, weight in enumerate(row) if weight)
        rows.append(Row(command, terms, 10, "nearest", 64, ACTUATOR_SATURATED))
    first = spec.p + 3 * len(memory)
    updates = (first - 1,) * len(memory)
    program = Program(sensors, references, memory, tuple(rows), tuple(range(first, first + spec.m)), updates)
    peaks = None if peak is None else np.full(spec.n, peak)
    return Certified(spec, program, Claim(spec.start, np.full(spec.n, bound), settle, None, peaks))


def equations(states, text, inputs="u", **keys):
    """A [plant] table. The names are separated by spaces, and the equations by semicolons."""
    return {"states": states.split(), "inputs": inputs.split(), "equations": text.replace(";", "\n"), **keys}


def claiming(certified, **changes):
    """The same controller with another claim."""
    return replace(certified, claim=replace(certified.claim, **changes))


def edited(certified, old, new):
    """The sources, with one piece of the C replaced."""
    sources, path = render_source(certified), f"src/{certified.spec.name}.c"
    assert old in sources[path]
    return sources | {path: sources[path].replace(old, new)}


def wrapped(certified, afterwards, before=""):
    """The sources, with C statements around each step, which see its arguments and `status`."""
    name = certified.spec.name
    sources = edited(certified, f"{name}_step(", f"{name}_inner(")
    sources[f"src/{name}.c"] += (
        f"{name}_status_t {name}_step({name}_state_t *state, const {name}_sensor_t sensors[],\n"
        f"    {name}_actuator_t actuators[])\n"
        f"{{ {before} {name}_status_t status = {name}_inner(state, sensors, actuators);\n"
        f"  {afterwards} return status; }}\n"
    )
    return sources
