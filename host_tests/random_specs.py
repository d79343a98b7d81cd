"""Seeded random specs, in awkward units, with any mix of the features."""

import numpy as np
from scipy.linalg import expm, solve_continuous_are


def random_spec(seed, *, features=True, largest=4):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, largest + 1))
    m = int(rng.integers(1, min(n, 3) + 1))

    def chance(probability):
        return features and rng.random() < probability

    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m)) * 3
    A -= np.eye(n) * (np.linalg.eigvals(A).real.max() - rng.choice([-0.5, -0.05, 0.0, 0.5]))
    if n > 1 and rng.random() < 0.2:
        A[-1, -1] -= 1e4  # stiff
    state, push, speed = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-3, 3, m), 10 ** rng.uniform(-2, 3)
    period = float(f"{rng.choice([0.02, 0.05, 0.2]) / speed:.1e}")
    spec = {
        "name": f"plant{seed}",
        "period": period,
        "plant": {"A": speed * A * state[:, None] / state, "B": speed * B * state[:, None] / push},
        "sensor": {"range": state, "bits": int(rng.choice([10, 12, 16, 20]))},
        "actuator": {
            "limit": push,
            "step": push / rng.integers(40, 600, m),
            "rounding": str(rng.choice(["toward-zero", "nearest", "shaped"])),
        },
        "goal": {},
        "design": {"method": "lqr"},
    }
    if chance(0.5):
        p = int(rng.integers(max(1, n // 2), n + 1))
        spec["plant"]["C"] = rng.normal(size=(p, n)) / state / np.sqrt(n)
        spec["sensor"]["range"] = np.ones(p)
        if chance(0.7):
            spec["goal"]["scale"] = state
    ranges = spec["sensor"]["range"]
    if chance(0.4):
        spec["sensor"]["noise"] = ranges * 3e-4
    if chance(0.6):
        delay = int(rng.choice([2, 7, 10, 19, 20, 21, 45]))
        jitter = min(delay, int(rng.choice([0, 1, 2, 4])))
        spec["timing"] = {
            "delay": float(f"{period * delay / 20:.6e}"),
            "jitter": float(f"{period * jitter / 20:.6e}"),
        }
    if chance(0.5):
        E = speed * rng.normal(size=(n, int(rng.integers(1, 3)))) * state[:, None]
        spec["disturbance"] = {"E": E, "bound": rng.choice([0.0, 3e-3]), "constant": 0.01}
    if chance(0.4):
        count = min(m, len(ranges))
        spec["tracking"] = {"sensors": list(range(count)), "range": ranges[:count] * 0.05}
    return spec


def _raw_codes(table, key, centre, rng):
    """Give a converter's range as `min` and `max`, lopsided about the operating value and off its grid."""
    reach = table.pop(key)
    table["min"] = centre - reach * rng.uniform(0.6, 1.4, len(centre))
    table["max"] = centre + reach * rng.uniform(0.6, 1.4, len(centre))


def _lopsided_setpoints(spec, readings, rng):
    """Give the setpoints as `min` and `max`, in a range that need not hold the operating value."""
    tracking = spec["tracking"]
    reach, centre = tracking.pop("range"), readings[tracking["sensors"]]
    tracking["min"], tracking["max"] = centre + rng.choice([-0.6, 0.3]) * reach, centre + reach


def random_field_spec(seed):
    """A linear plant that is also discrete, has feedthrough or is on raw codes, in any mix."""
    spec, rng = random_spec(seed), np.random.default_rng([seed, 1])
    plant, period = spec["plant"], spec["period"]
    (n, m), ranges = plant["B"].shape, spec["sensor"]["range"]
    discrete, feedthrough, raw = (1 + seed % 7) >> np.arange(3) & 1
    if discrete:
        E = spec.get("disturbance", {}).get("E", np.zeros((n, 0)))
        rates = np.hstack([plant["A"], plant["B"], E])
        step = expm(period * np.pad(rates, ((0, rates.shape[1] - n), (0, 0))))[:n]
        plant["A"], plant["B"], E = np.split(step, [n, n + m], axis=1)
        plant["discrete"], spec["timing"] = True, {"delay": float(f"{period * rng.integers(3):.6e}")}
        if E.size:
            spec["disturbance"]["E"] = E
    if feedthrough:
        plant.setdefault("C", np.eye(n))
        plant["D"] = 0.2 * rng.normal(size=(len(ranges), m)) * ranges[:, None] / spec["actuator"]["limit"]
        timing = spec.get("timing", {})
        if abs((timing.get("delay", 0) / period + 0.5) % 1 - 0.5) < 1.01 * timing.get("jitter", 0) / period:
            timing["jitter"] = 0.0  # a reading would depend on whether the command came early or late
    if raw:
        C = plant.get("C", np.eye(n))
        state = rng.uniform(-3, 3, n) / (np.abs(C) / ranges[:, None]).max(axis=0)
        inputs = rng.uniform(-2, 2, m) * spec["actuator"]["limit"]
        labels = [*(f"x{i}" for i in range(n)), *(f"u{j}" for j in range(m))]
        plant["states"], plant["inputs"] = labels[:n], labels[n:]
        spec["operating"] = dict(zip(labels, [*state.tolist(), *inputs.tolist()], strict=True))
        _raw_codes(spec["sensor"], "range", C @ state, rng)
        _raw_codes(spec["actuator"], "limit", inputs, rng)
        if "tracking" in spec:
            _lopsided_setpoints(spec, C @ state, rng)
    return spec


_NONLINEAR = (
    "{a}*{b}",
    "{a}^2",
    "{a}^3",
    "(sin(2*{a}) - 2*{a})",
    "(cos({a}) - 1)",
    "(tanh(3*{a}) - 3*{a})/3",
    "(atan(2*{a}) - tan({a}) - {a})",
    "(exp({a}) - 1 - {a})",
    "(log(1 + {a}/2) - {a}/2)",
    "(sqrt(1 + {a}/2) - 1 - {a}/4)",
    "{a}*abs({a})",
    "({a}/(1 + {b}/2) - {a})",
)
"""Each vanishes with its slope at zero, so the linearisation is the matrix that was drawn."""


def _combination(weights, names):
    return " + ".join(f"({weight:.4f})*{name}" for weight, name in zip(weights, names, strict=True))


def _cautious_pi(A, B, C, period, rng):
    """kp and ki for a stable plant: a share of its gain at rest, and an integral that is slower than it."""
    gain, slowest = -(C @ np.linalg.solve(A, B)).item(), -np.linalg.eigvals(A).real.max()
    return rng.uniform(0.1, 0.6) / gain, min(slowest, 0.1 / period) * rng.uniform(0.2, 0.5) / gain


def random_family(seed):
    """Nonlinear equations with ranged parameters, about an operating point and in awkward units.

    The helpers z and v are the states and inputs about that point, in units of the converters' reach.
    """
    rng = np.random.default_rng([seed, 2])

    def chance(probability):
        return rng.random() < probability

    given = chance(0.25)
    n = int(rng.integers(1, 4))
    m = 1 if given else int(rng.integers(1, min(n, 2) + 1))
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m)) * 2 + 2 * np.eye(n, m)
    A -= np.eye(n) * (np.linalg.eigvals(A).real.max() - (-1.0 if given else rng.choice([-1.0, -0.2, 0.4])))
    p = 1 if given else int(rng.integers(m, n + 1))
    observed = given or chance(0.5)
    C = np.eye(p, n) + 0.4 * rng.normal(size=(p, n)) if observed else np.eye(n)
    state, push, speed = 10 ** rng.uniform(-2, 2, n), 10 ** rng.uniform(-2, 2, m), 10 ** rng.uniform(-1, 3)
    x0, u0 = state * rng.uniform(-3, 3, n) * chance(0.7), push * rng.uniform(-2, 2, m) * chance(0.7)
    period = float(f"{rng.choice([0.05, 0.1, 0.2]) / speed:.1e}")
    xs, us, zs, vs = (
        [f"{letter}{i}" for i in range(size)] for letter, size in zip("xuzv", (n, m, n, m), strict=True)
    )
    ranges = {f"k{i}": f"1 +- {rng.choice([1, 3, 10])}%" for i in range(rng.integers(1, 4))}

    def uncertain(name):
        return f"{name}{rng.choice(['*', '/'])}{rng.choice(list(ranges))}" if chance(0.4) else name

    def nonlinearity():
        a, b = rng.choice(zs), rng.choice(zs + vs)
        return f"({rng.normal():.3f})*{rng.choice(_NONLINEAR).format(a=a, b=b)}"

    units = zip(
        zs + vs, xs + us, [*x0.tolist(), *u0.tolist()], [*state.tolist(), *push.tolist()], strict=True
    )
    lines = [f"{helper} = ({name} - ({centre}))/{unit}" for helper, name, centre, unit in units]
    disturbed = chance(0.5)
    for i in range(n):
        terms = [_combination([*A[i], *B[i]], list(map(uncertain, zs + vs))), nonlinearity()]
        terms += [f"({rng.normal():.3f})*w*(1 + z0)"] * disturbed
        terms += [f"({name} - 1)/50" for name in ranges if i == 0]
        lines.append(f"x{i}' = {speed * state[i]}*({' + '.join(terms)})")
    plant = {"states": xs, "inputs": us, "equations": "\n".join(lines)}
    reach, readings = (np.ones(p), np.zeros(p)) if observed else (state, x0)
    if observed:
        plant["measured"] = [
            _combination(row, [uncertain(zs[0]), *zs[1:]])
            + (f" + {rng.normal() / 4:.3f}*z0^2" if chance(0.4) else "")
            for row in C
        ]
    spec = {
        "name": f"family{seed}",
        "period": period,
        "parameters": ranges,
        "plant": plant,
        "operating": dict(zip(xs + us, [*x0.tolist(), *u0.tolist()], strict=True)),
        "sensor": {"range": reach, "bits": int(rng.choice([10, 12, 16]))},
        "actuator": {
            "limit": push,
            "step": push / rng.integers(100, 1000, m),
            "rounding": str(rng.choice(["toward-zero", "nearest", "shaped"])),
        },
        "timing": {},
        "goal": {"start": state * rng.choice([0.01, 0.04]), "scale": state},
    }
    if chance(0.4):
        spec["sensor"]["noise"] = reach * 3e-4
    if chance(0.6):
        delay = int(rng.choice([2, 7, 20, 29]))
        jitter = int(rng.choice([0, 1, 2]))
        spec["timing"] = {
            key: float(f"{period * k / 20:.6e}") for key, k in (("delay", delay), ("jitter", jitter))
        }
    if chance(0.3):
        spec["timing"]["clock"] = float(rng.choice([0.005, 0.02]))
    if disturbed:
        plant["disturbances"] = ["w"]
        spec["disturbance"] = {"bound": rng.choice([0.0, 2e-3]), "constant": 0.005}
    if chance(0.5):
        spec["tracking"] = {"sensors": list(range(m)), "range": reach[:m] * 0.04}
    if chance(0.4):
        _raw_codes(spec["sensor"], "range", readings, rng)
        _raw_codes(spec["actuator"], "limit", u0, rng)
        if "tracking" in spec:
            _lopsided_setpoints(spec, readings, rng)
    if given:
        kp, ki = _cautious_pi(speed * A, speed * B / push, C, period, rng)
        spec["controller"] = {"kp": kp, "ki": ki if chance(0.8) else 0.0}
    else:
        spec["design"] = {"method": "lqr"}
    return spec


def _reach(table, key):
    return table[key] if key in table else (table["max"] - table["min"]) / 2


def _either_kind(seed):
    """A linear plant for an even seed, and a nonlinear family for an odd one."""
    return random_family(seed) if seed % 2 else random_spec(seed, largest=3)


def random_moves(seed):
    """Setpoints that change at any step or follow a path, and samples that are not on time, in any mix."""
    spec, rng = _either_kind(seed), np.random.default_rng([seed, 3])
    period, timing = spec["period"], spec.setdefault("timing", {})
    jumps, follows, uneven = (1 + seed // 2 % 7) >> np.arange(3) & 1
    if jumps or follows:
        reach = _reach(spec["sensor"], "range")
        count = min(len(reach), len(spec["actuator"]["step"]))
        tracking = spec.setdefault("tracking", {"sensors": list(range(count)), "range": reach[:count] * 0.03})
        tracking["changes"] = "any" if jumps else "once"
        if follows:
            tracking["rate"] = _reach(tracking, "range") / period / rng.choice([100, 400])
    if uneven:
        twentieths = int(rng.choice([1, 3, 6]))
        timing["sample_jitter"] = float(f"{period * twentieths / 20:.6e}")
        timing["delay"] = float(f"{timing.get('delay', 0) + period * (twentieths + 1) / 20:.6e}")
    return spec


def _strong_gain(rng):
    """A given state feedback, and a start box from whose corner it asks for several times the limit."""
    n = int(rng.integers(1, 4))
    m = int(rng.integers(1, min(n, 2) + 1))
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m)) + 2 * np.eye(n, m)
    A -= np.eye(n) * (np.linalg.eigvals(A).real.max() - rng.choice([-0.3, 0.0, 0.05]))
    K = -B.T @ solve_continuous_are(A, B, np.eye(n), np.eye(m))
    return {
        "plant": {"A": A, "B": B},
        "sensor": {"range": 1.0, "bits": 12, "noise": rng.choice([0.0, 3e-4])},
        "actuator": {"limit": 0.1 * np.abs(K).sum(axis=1) / rng.uniform(1.5, 3), "bits": 8},
        "disturbance": {"E": rng.normal(size=(n, 1)), "bound": 3e-4, "constant": 3e-4},
        "goal": {"start": 0.1},
        "design": {"K": K},
    }


def _cold_heater(rng):
    """A PI controller whose one-sided actuator starts at its end, and winds up on the way to the setpoint."""
    lag, kp = rng.uniform(0.1, 0.4), rng.uniform(2, 5)
    loss = f"x/2 + {rng.choice([0.0, 0.1])}*x^2"
    return {
        "parameters": {"gain": f"1 +- {rng.choice([1, 5])}%"},
        "plant": {
            "states": ["x", "y"],
            "inputs": ["u"],
            "equations": f"x' = gain*u - ({loss})\ny' = (x - y)/{lag}",
            "measured": ["y"],
        },
        "sensor": {"min": -0.5, "max": 2.5, "bits": 12},
        "actuator": {"min": 0.0, "max": 1.0, "bits": 8},
        "tracking": {"sensors": [0], "min": 0.8, "max": 1.0},
        "controller": {"kp": kp, "ki": kp * rng.uniform(0.4, 0.8)},
        "goal": {"start": 0.03},
    }


def random_saturating(seed):
    """A loop that does saturate: state feedback for an even seed, and a heater with PI for an odd one."""
    rng = np.random.default_rng([seed, 4])
    spec = (_cold_heater if seed % 2 else _strong_gain)(rng)
    spec["actuator"]["rounding"] = str(rng.choice(["toward-zero", "nearest", "shaped"]))
    spec["goal"]["saturation"] = "allow"
    delay, jitter = [(0.0, 0.0), (0.02, 0.005), (0.07, 0.0)][rng.integers(3)]
    return spec | {"name": f"loop{seed}", "period": 0.05, "timing": {"delay": delay, "jitter": jitter}}
