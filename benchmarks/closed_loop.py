"""Steps a second of the closed loop, against python-control's `input_output_response`, and its memory.

    python benchmarks/closed_loop.py

Both run the cart pendulum under the same integer gains, and find the state at ten instants of each
period. Exits 1 if qsdgen is less than 100 times as fast, or if its memory grows with the run.
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import control
import numpy as np
from scipy.linalg import expm

from qsdgen.certify.claim import Certified
from qsdgen.codegen.source import render_source
from qsdgen.common import Array, data_folder
from qsdgen.harness.simulation import simulate
from qsdgen.harness.timeline import POINTS
from qsdgen.pipeline import certify_spec
from qsdgen.spec.reader import load_spec

THEIR_STEPS, OUR_STEPS, ROUNDS = 50_000, 10_000_000, 3


def python_control_loop(certified: Certified) -> Callable[[int], Array]:
    """A function from a number of steps to the states. One product gives all the instants of a period."""
    spec, program = certified.spec, certified.program
    (row,), n = program.rows, spec.n
    gain = np.zeros(n + 1)
    for operand, coefficient in row.terms:
        gain[operand] = coefficient / 2**row.shift
    rates = np.block([[spec.A, spec.B * spec.actuator.step], [np.zeros((1, n + 1))]]) * spec.period
    instants = np.vstack([expm(rates * k / POINTS)[:n] for k in range(POINTS)])
    period, per_count = expm(rates), np.append(1 / spec.sensor.step, 1)

    def sampled(z: Array) -> Array:
        z[n] = min(max(int(gain @ np.rint(z * per_count)), row.signal.low), row.signal.high)
        return z

    system = control.nlsys(
        lambda t, z, u, params: sampled(period @ z),
        lambda t, z, u, params: instants @ z,
        states=n + 1,
        inputs=0,
        outputs=n * POINTS,
        dt=spec.period,
    )

    def run(steps: int) -> Array:
        first = sampled(np.append(certified.claim.start, 0))
        response = control.input_output_response(system, np.arange(steps) * spec.period, 0, first)
        return response.outputs.T.reshape(-1, n)

    return run


def seconds(work: Callable[[], object]) -> float:
    """Processor time."""
    began = time.process_time()
    work()
    return time.process_time() - began


def peak_bytes(work: Callable[[], object]) -> int:
    """The most that Python and numpy held at once. The native loop allocates nothing."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> int:
    spec = load_spec(data_folder("examples") / "specs" / "cart_pendulum.toml", method="lqr")
    certified = certify_spec(spec).certified
    theirs, ours = python_control_loop(certified), partial(simulate, certified, render_source(certified))

    trace = ours(duration=100 * spec.period, trace=True).trace
    if trace is None or not np.allclose(trace.states[:-1], theirs(100), rtol=0, atol=1e-9):
        sys.exit("the two loops are not the same")

    their_rate = our_rate = 0.0
    for _ in range(ROUNDS):
        their_rate = max(their_rate, THEIR_STEPS / seconds(partial(theirs, THEIR_STEPS)))
        our_rate = max(our_rate, OUR_STEPS / seconds(partial(ours, duration=OUR_STEPS * spec.period)))
    peaks = {steps: peak_bytes(partial(ours, duration=steps * spec.period)) for steps in (10**4, 10**7)}

    print(f"python-control {control.__version__:<8}{their_rate:>14,.0f} steps/s")
    print(f"qsdgen simulate        {our_rate:>14,.0f} steps/s")
    print(f"ratio                  {our_rate / their_rate:>14.0f}")
    for steps, peak in peaks.items():
        print(f"peak memory over {steps:>10,} steps: {peak / 1024:.0f} KiB")
    return int(our_rate < 100 * their_rate or peaks[10**7] > 1.1 * peaks[10**4])


if __name__ == "__main__":
    sys.exit(main())
