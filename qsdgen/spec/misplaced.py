"""Advice for a key that a spec does not have."""

import difflib
from collections.abc import Iterable

_OTHER_WORDS = {
    **dict.fromkeys(("dt", "ts", "t", "rate", "frequency", "sample_time", "sample_rate"), "period"),
    **dict.fromkeys(("params", "constants", "tolerances", "uncertainty"), "parameters"),
    **dict.fromkeys(("equilibrium", "trim", "operating_point"), "operating"),
    **dict.fromkeys(("pid", "pi", "compensator"), "controller"),
    **dict.fromkeys(("plant.dt", "plant.sample_time"), "plant.Ts"),
    **dict.fromkeys(("plant.outputs", "plant.output"), "plant.measured"),
    **dict.fromkeys(("plant.ode", "plant.dynamics"), "plant.equations"),
    **dict.fromkeys(("plant.dead_time", "plant.deadtime", "timing.dead_time"), "timing.delay"),
    **dict.fromkeys(("plant.inputdelay", "plant.iodelay", "timing.deadtime"), "timing.delay"),
    **{f"controller.{term}": f"controller.k{term}" for term in "pid"},
    **{f"{table}.numerator": f"{table}.num" for table in ("plant", "controller")},
    **{f"{table}.denominator": f"{table}.den" for table in ("plant", "controller")},
    **dict.fromkeys(("tracking.slew", "tracking.slew_rate", "tracking.speed"), "tracking.rate"),
    **dict.fromkeys(("sensor.jitter", "timing.sampling_jitter"), "timing.sample_jitter"),
    "sensors": "sensor",
    "sensor.limit": "sensor.range",
    "actuator.range": "actuator.limit",
    "actuator.delta": "actuator.step",
    "plant.units": "plant.state_units",
    "controller.k": "design.K",
}
_OWN_CONTROLLER = ("kp", "ki", "kd", "tf", "ti", "td", "pid", "num", "den", "a", "b", "c", "d", "system")
_BOUNDED_ERRORS = ("deadband", "deadzone", "backlash", "hysteresis", "friction", "stiction")
_EXPLANATIONS = {
    **dict.fromkeys(
        ("controller.ti", "controller.td", "controller.n", "controller.kc"),
        "the gains are those of kp + ki/s + kd s/(tf s + 1), so give ki = kp/Ti, kd = kp*Td and tf = Td/N",
    ),
    **dict.fromkeys(
        ("controller.ts", "controller.dt", "controller.period"),
        "the controller steps once in each period, and controller.discrete = true says that it is in z",
    ),
    **dict.fromkeys(
        ("controller.b", "controller.a"),
        "state space takes capitals, and a filter's b and a are controller.num and controller.den",
    ),
}


def _explanation(table: str, word: str) -> str | None:
    if table == "design" and word in _OWN_CONTROLLER:
        return "your own controller goes under [controller], as kp, ki, kd and tf, num and den, or A to D"
    if word.replace("_", "").replace("-", "") in _BOUNDED_ERRORS:
        if table == "sensor":
            return "bound the error that it causes as sensor.noise"
        return (
            "bound the error that it causes as a disturbance. For an actuator, give disturbance.E the column "
            "of plant.B (in equations, add one of plant.disturbances to the input), and the largest error as "
            "disturbance.bound"
        )
    return _EXPLANATIONS.get(f"{table}.{word}")


def advice_on_unknown(table: str, word: str, keys: Iterable[str]) -> str:
    """What one who wrote `word` in `table` may have meant, given every dotted key that there is."""
    places = {key: key.rpartition(".") for key in keys}
    siblings = {leaf.lower(): key for key, (parent, _, leaf) in places.items() if parent == table}
    word = word[:50].strip().lower()
    if explanation := _explanation(table, word):
        return explanation
    elsewhere = [key for key, (parent, _, leaf) in places.items() if parent != table and leaf.lower() == word]
    other = _OTHER_WORDS.get(f"{table}.{word}" if table else word) or siblings.get(word)
    close = [siblings[leaf] for leaf in difflib.get_close_matches(word, siblings, 1)]
    guesses = [other] if other else elsewhere or close
    if not guesses:
        return "the keys here are " + ", ".join(places[key][2] for key in siblings.values())
    is_table = any(parent == guesses[0] for parent, _, _ in places.values())
    if table and (is_table or guesses[0] in ("parameters", "operating")):
        return f"did you mean a table of its own, [{guesses[0]}]?"
    moved = " It belongs above the first [table]." if table and "." not in guesses[0] else ""
    return f"did you mean {' or '.join(guesses)}?{moved}"
