"""From a file or a mapping to a `Spec`: the checks between keys, and the defaults."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.errors import ClaimError, InputError
from qsdgen.kernel.problem import exact_time
from qsdgen.kernel.timeline import reading_lag
from qsdgen.spec import schema, text
from qsdgen.spec.controller import read_controller, require_single_loop
from qsdgen.spec.converters import each, read_converter, read_tracking
from qsdgen.spec.equations import variables_read
from qsdgen.spec.limits import LONGEST_SHORT_DELAY, MAX_DELAY_PERIODS
from qsdgen.spec.notices import doubts
from qsdgen.spec.pairs import refuse_unproved_pairs
from qsdgen.spec.parameters import read_parameters
from qsdgen.spec.plant import read_plant
from qsdgen.spec.types import Method, Rounding, Spec
from qsdgen.spec.values import counted, shown
from qsdgen.spec.writer import spec_to_dict

SpecSource = str | os.PathLike[str] | Mapping[str, Any] | Spec


def load_spec(source: SpecSource, *, method: str | None = None, rounding: str | None = None) -> Spec:
    """Read and check a spec: a TOML file, a mapping with the same keys, or a `Spec`.

    `method` and `rounding` replace `design.method` and `actuator.rounding`. A `plant.file` is relative to
    the TOML file, or for a mapping to the working folder. Raises InputError, naming the key.
    """
    overrides = _choice("method", Method, method), _choice("rounding", Rounding, rounding)
    if isinstance(source, Spec):
        if method in (None, source.method) and rounding in (None, source.rounding):
            return source
        return replace(_assemble(spec_to_dict(source), Path(), *overrides), notices=source.notices)
    if isinstance(source, Mapping):
        return _assemble(source, Path(), *overrides)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a spec is a TOML file's path, a mapping or a Spec, not {shown(source)}; "
            'a system goes in a mapping, under "plant"'
        )
    path = Path(source)
    content = text.read_text(path)
    data = text.parse(content, path)
    if not data:
        raise InputError(f"{path} is empty; `qsdgen init` writes a spec to start from")
    try:
        return _assemble(data, path.parent, *overrides)
    except InputError as error:
        raise InputError(text.locate(str(error), content, path)) from None


def _choice(name: str, choices: Any, value: str | None) -> Any:
    try:
        return None if value is None else schema.one_of(choices, value)
    except ValueError as error:
        raise InputError(f"{name} {error}") from None


def _check_timing(spec: Spec) -> None:
    period, delay, jitter = map(exact_time, (spec.period, spec.delay, spec.jitter))
    if jitter > delay:
        raise InputError(
            f"timing.jitter is {spec.jitter:g} s, more than timing.delay ({spec.delay:g} s), so a command "
            "could act before its sample: give the middle of the latency as the delay"
        )
    if 2 * jitter > period:
        raise InputError(
            f"timing.jitter is {spec.jitter:g} s, more than half the period ({spec.period:g} s), "
            "so commands could overtake each other: lengthen the period"
        )
    if delay + jitter > MAX_DELAY_PERIODS * period:
        raise InputError(
            f"timing.delay plus timing.jitter is {float((delay + jitter) / period):.6g} periods, "
            f"but the most is {MAX_DELAY_PERIODS}: lengthen the period (times are in seconds)"
        )


def _check_sampling(spec: Spec) -> None:
    period, sample_jitter = exact_time(spec.period), exact_time(spec.sample_jitter)
    earliest_command = exact_time(spec.delay) - exact_time(spec.jitter)
    found = f"timing.sample_jitter is {spec.sample_jitter:g} s"
    if 2 * sample_jitter >= period:
        raise InputError(
            f"{found}, half the period ({spec.period:g} s) or more, so samples could overtake each other: "
            "lengthen the period (times are in seconds)"
        )
    if sample_jitter > earliest_command:
        raise InputError(
            f"{found}, more than timing.delay less timing.jitter ({float(earliest_command):g} s), so a "
            "command could act before a late sample. The delay counts from the time at which the sample "
            f"is due: make it at least {spec.sample_jitter + spec.jitter:g} s"
        )


def _check_discrete_timing(spec: Spec) -> None:
    for key, value in (("jitter", spec.jitter), ("sample_jitter", spec.sample_jitter), ("clock", spec.clock)):
        if value:
            raise InputError(
                f"timing.{key} is {value:g}, but a discrete plant has only its samples: "
                "leave it out, or give the continuous-time plant"
            )
    periods = exact_time(spec.delay) / exact_time(spec.period)
    if periods % 1:
        raise InputError(
            f"timing.delay is {float(periods):.17g} periods, but a discrete plant has only its samples: "
            "give a whole number of periods, or the continuous-time plant"
        )


def _check_feedthrough(spec: Spec) -> None:
    equations = spec.equations
    if not (variables_read(equations, equations.measured, "input") if equations else spec.D.any()):
        return
    if spec.sample_jitter:
        raise InputError(
            "timing.sample_jitter cannot be combined with feedthrough (plant.D, or an input in "
            "plant.measured): add the actuator's or the sensor's lag as a state"
        )
    try:
        reading_lag(spec)
    except ClaimError:
        raise InputError(
            f"timing.jitter is {spec.jitter:g} s about a delay of {spec.delay:g} s, so a command may arrive "
            "before or after a sample, and with feedthrough the reading depends on which: keep the arrivals "
            "between two samples, or add the actuator's or the sensor's lag as a state"
        ) from None


def _check_filter(spec: Spec) -> None:
    obstacles = {
        f'only the method "optimal" designs one, and design.method is "{spec.method}"': spec.method
        != "optimal",
        "it is for a plant whose every state has a sensor of its own, and this one gets an observer anyway": (
            not spec.full_state
        ),
        "it needs an exact linear plant, with no plant.equations, ranges or timing.clock": spec.is_family,
        'it cannot be combined with goal.saturation = "allow"': spec.saturation_allowed,
        f"it cannot be combined with a timing.delay of over {LONGEST_SHORT_DELAY} periods": (
            exact_time(spec.delay) > LONGEST_SHORT_DELAY * exact_time(spec.period)
        ),
    }
    for reason, is_in_the_way in obstacles.items():
        if is_in_the_way:
            raise InputError(f"design.filter = true asks for a filter, but {reason}: leave design.filter out")


def _disturbance(table: schema.DisturbanceTable | None, q: int) -> dict[str, Any]:
    if table is None:
        return {"disturbance": np.zeros(0), "load": np.zeros(0)}
    if table.bound is None and table.constant is None:
        raise InputError("disturbance has no size: give disturbance.bound, disturbance.constant or both")
    bound, constant = (
        each(0.0 if value is None else value, q, f"disturbance.{key}", "disturbance input")
        for key, value in (("bound", table.bound), ("constant", table.constant))
    )
    return {"disturbance": bound, "load": constant}


def _gain(K: Array | None, n: int, m: int) -> Array | None:
    if K is None:
        return None
    if K.ndim < 2 and m > 1:
        raise InputError(f"design.K is flat, but the plant has {m} inputs: give a list of {m} rows")
    K = np.atleast_2d(K)
    if len(K) != m:
        raise InputError(f"design.K has {counted(len(K), 'row')}, but the plant has {counted(m, 'input')}")
    if K.shape[1] < n:
        raise InputError(f"design.K has {counted(K.shape[1], 'column')}, but the plant has {n} states")
    return K


def _design(document: schema.Document, override: Method | None, n: int, m: int, p: int) -> dict[str, Any]:
    """The method, and the user's own controller or gain. An override sets aside what it cannot use."""
    design, table = document.design, document.controller
    if table is not None and design.K is not None:
        raise InputError("design.K and [controller] both give the controller: keep one")
    if table is not None and design.method not in (None, "given"):
        raise InputError(
            f'design.method is "{design.method}", which finds a controller, but [controller] gives one: '
            "keep one. To compare the two, leave the spec's method out and pass --method"
        )
    own = table is not None or design.K is not None
    method = override or design.method or ("given" if own else "optimal")
    if method == "given" and not own:
        raise InputError(
            'design.K is missing, but the method "given" needs your gain, as u = +K x, or a [controller]'
        )
    if method == "pid":
        require_single_loop('design.method "pid"', p, m)
    controller = None if table is None else read_controller(table, document.period, p, m)
    return {
        "method": method,
        "filter": design.filter if override in (None, "optimal") else None,
        "controller": controller if method == "given" else None,
        "K": _gain(design.K, n, m),
        "solver": design.solver,
        "k_max": design.k_max,
        "epsilon": design.epsilon,
    }


def _assemble(
    data: Mapping[str, Any], folder: Path, method: Method | None, rounding: Rounding | None
) -> Spec:
    data = {key: value for key, value in data.items() if value is not None}
    for table in ("plant", "controller"):
        if hasattr(data.get(table), "dt"):
            data[table] = {"system": data[table]}
    document = schema.validate(data)
    parameters = read_parameters(document.parameters or {})
    plant = read_plant(document, parameters, folder)
    (n, m), p, goal = plant.fields["B"].shape, len(plant.readings), document.goal
    sensor = read_converter(document.sensor, "sensor.range", plant.readings)
    actuator = read_converter(document.actuator, "actuator.limit", plant.fields["operating_input"])
    tracking, shrunk = read_tracking(document.tracking, sensor, plant.readings, m)
    spec = Spec(
        name=document.name,
        period=document.period,
        **plant.fields,
        sensor=sensor,
        noise=each(document.sensor.noise, p, "sensor.noise", "sensor"),
        actuator=actuator,
        rounding=rounding or document.actuator.rounding,
        delay=document.timing.delay,
        jitter=document.timing.jitter,
        sample_jitter=document.timing.sample_jitter,
        clock=document.timing.clock,
        **_disturbance(document.disturbance, plant.fields["E"].shape[1]),
        **tracking,
        start=None if goal.start is None else each(goal.start, n, "goal.start", "state"),
        decay=goal.decay,
        peak_sensitivity=goal.peak_sensitivity,
        overshoot=goal.overshoot,
        saturation_allowed=goal.saturation == "allow",
        scale=None if goal.scale is None else each(goal.scale, n, "goal.scale", "state"),
        **_design(document, method, n, m, p),
    )
    if spec.discrete:
        _check_discrete_timing(spec)
    if spec.overshoot is not None and not spec.tracked:
        raise InputError(
            "goal.overshoot is about a step of the setpoint, but the spec has no [tracking]: "
            "add that table, or leave the goal out"
        )
    _check_timing(spec)
    _check_sampling(spec)
    _check_feedthrough(spec)
    if spec.filter:
        _check_filter(spec)
    refuse_unproved_pairs(spec)
    return replace(spec, notices=(*plant.notices, *doubts(spec, document, parameters), *shrunk))
