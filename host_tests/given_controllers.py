"""Random controllers in each form that `[controller]` takes, with scipy's filter for each."""

import numpy as np
from scipy import signal

PERIOD = 0.01


def _roots(rng, count, discrete):
    """Stable roots, real or in pairs, from slow to as fast as the sampling, and at times repeated."""
    roots = []
    while len(roots) < count:
        size = 10 ** rng.uniform(-2, 0.3)
        if count - len(roots) > 1 and rng.random() < 0.4:
            root = -size * np.exp(1j * rng.uniform(0.1, 1.45))
            roots += [root, root.conjugate()]
        else:
            roots += [-size] * min(count - len(roots), rng.choice([1, 1, 1, 2]))
    return np.exp(roots) if discrete else np.array(roots) / PERIOD


def _transfer_function(rng, discrete):
    order = rng.integers(1, 5)
    num, den = (
        np.atleast_1d(np.poly(_roots(rng, k, discrete)).real) for k in (rng.integers(order + 1), order)
    )
    if discrete and rng.random() < 0.3:
        num, den = np.polymul(num, rng.normal(size=3)), np.append(den, [0.0, 0.0])
    return num, den


def random_controller(rng):
    """The `[controller]` table, and the same as a discrete (A, B, C, D) of peak gain 0.3 to 3."""
    discrete, form = bool(rng.integers(2)), rng.choice(["polynomials", "matrices"])
    if form == "polynomials":
        num, den = _transfer_function(rng, discrete)
        system = signal.tf2ss(num, den)
    else:
        order, sensors, actuators = rng.integers(1, 5), rng.integers(1, 3), rng.integers(1, 3)
        roots = _roots(rng, order, discrete)
        A = np.diag(roots.real)
        for k in np.flatnonzero(roots.imag < 0):
            A[k, k + 1], A[k + 1, k] = roots[k].imag, -roots[k].imag
        basis = rng.normal(size=(order, order)) + 2 * np.eye(order)
        B = rng.normal(size=(order, sensors)) * np.abs(roots - discrete).min()
        C, D = rng.normal(size=(actuators, order)), rng.normal(size=(actuators, sensors))
        system = (basis @ A @ np.linalg.inv(basis), basis @ B, C, D)
    A, B, C, D = system if discrete else signal.cont2discrete(system, PERIOD, "bilinear")[:4]
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 300))[:, None, None]
    gain = (
        10 ** rng.uniform(-0.5, 0.5) / np.abs(C @ np.linalg.solve(z * np.eye(len(A)) - A, B[None]) + D).max()
    )
    if form == "polynomials":
        table = {"num": gain * num, "den": den}
    else:
        table = {"A": system[0], "B": system[1], "C": gain * system[2], "D": gain * system[3]}
    return table | {"discrete": discrete}, (A, B, gain * C, gain * D)


def weak_plant_spec(table, sensors=1, actuators=1, rounding="nearest", gain=0.05):
    """A spec whose plant answers so little that any such controller leaves it stable."""
    return {
        "name": "given",
        "period": PERIOD,
        "plant": {"A": -10 * np.eye(sensors), "B": 10 * gain * np.ones((sensors, actuators)) / actuators},
        "sensor": {"range": 10.0, "bits": 12},
        "actuator": {"limit": 100.0, "step": 0.02, "rounding": rounding},
        "goal": {"start": 0.1},
        "controller": table,
    }


def readings(rng, sensors, steps=600):
    """Steps, a sweep and noise, over most of the sensors' range, in counts."""
    time = np.arange(steps)[:, None]
    held = rng.uniform(-900, 900, (6, sensors)).repeat(steps // 6, axis=0)
    return np.rint(held + 600 * np.sin(time**2 / 900) + rng.uniform(-300, 300, (steps, sensors))).astype(int)
