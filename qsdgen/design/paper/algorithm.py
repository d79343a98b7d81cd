"""`method = "paper"`: maximise lambda_min(P) under Theorem 1 of Ferrante and Tarbouriech."""

import threading
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from qsdgen.common import Array, Progress, silent
from qsdgen.design.paper.iteration import iterate
from qsdgen.design.paper.ledger import RESOLUTION, Ledger, in_spec_units
from qsdgen.design.paper.linear import LinearSearch
from qsdgen.design.paper.start import find_start
from qsdgen.errors import InfeasibleError, InputError
from qsdgen.kernel.theorem import Multipliers
from qsdgen.spec.types import Solver, Spec

SLOWEST_STABLE = 1e-9
"""A pole that decays by less than this in a period counts as not stable."""
SMALL = ((8, 80, 40), (12, 70, 10), (20, 40, 2), (26, 24, 0))
EFFORT = {"clarabel": (*SMALL, (34, 7, 0)), "scs": (*SMALL, (36, 16, 0), (48, 7, 0))}
"""Up to so many states plus actuators: the most linear solves, and the most convex-concave steps."""
ADVICE = 'use design.method = "optimal"'

_one_at_a_time = threading.RLock()  # Warning filters and sys.stdout belong to the whole process.


def design_paper(spec: Spec, progress: Progress = silent) -> tuple[Array, Array, Multipliers]:
    """K, P and multipliers that are proved to satisfy Theorem 1, in the spec's units."""
    _refuse_what_is_not_covered(spec)
    with _one_at_a_time, warnings.catch_warnings(), np.errstate(all="ignore"), threadpool_limits(1):
        warnings.simplefilter("ignore")
        ledger = _started(spec)
        if ledger.best is None:
            raise InfeasibleError(
                "the paper's method found no certificate that doubles can hold: the plant is too close to "
                f"one that cannot be stabilized at period = {spec.period:g}. "
                f"Try a shorter period, or {ADVICE}"
            )
        iterations = _improve(ledger, progress)
    return in_spec_units(spec, ledger.best.unknowns, iterations)


def _started(spec: Spec) -> Ledger:
    """A ledger with a start: one whose M looks negative even unscaled, unless that costs too much."""
    plain, resolved = Ledger(spec), Ledger(spec, RESOLUTION)
    find_start(plain)
    if plain.best is None:
        return plain
    if not resolved.offer(plain.best.unknowns) or resolved.c < 0.9 * plain.c:
        find_start(resolved)
    return resolved if resolved.confirmed >= plain.confirmed and resolved.c > plain.c / 30 else plain


def _improve(ledger: Ledger, progress: Progress) -> int:
    """Run the semidefinite stages that the size allows. Returns the convex-concave steps taken."""

    def report(stage: str) -> None:
        assert ledger.best is not None
        progress(
            f"paper: {stage}, lambda_min(P) = {ledger.best.c:.5g} at rho = {ledger.best.unknowns.rho:.3g}"
        )

    spec = ledger.spec
    size = spec.n + spec.m
    solver: Solver = spec.solver or ("clarabel" if size <= SMALL[-1][0] else "scs")
    solves, steps = next((effort[1:] for effort in EFFORT[solver] if size <= effort[0]), (0, 0))
    if solves == 0:
        report(f"the SDP is too dear for {solver} at this size; kept the Riccati and Lyapunov certificate")
        return 0
    report("Riccati and Lyapunov start")
    search = LinearSearch(ledger, solver, solves)
    search.without_sector()
    report("line search on rho")
    search.sector_step()
    search.with_sector()
    report("search on rho and S2")
    iterations = iterate(ledger, solver, min(spec.k_max, steps), spec.epsilon, progress)
    if steps == 0:
        progress("paper: the convex-concave iteration is too dear at this size; left it out")
    else:
        cut_short = ", the most at this size" if iterations == steps < spec.k_max else ""
        report(f"convex-concave iteration ended at step {iterations}{cut_short}")
    return iterations


def _refuse_what_is_not_covered(spec: Spec) -> None:
    extras = {
        "plant.C": not spec.full_state,
        "plant.D": spec.D.any(),
        "plant.discrete": spec.discrete,
        "plant.equations or [parameters]": spec.equations is not None,
        "timing.clock": spec.clock > 0,
        "[operating]": spec.operating_state.any() or spec.operating_input.any(),
        "sensor.min": spec.sensor.top is not None,
        "actuator.min": spec.actuator.top is not None,
        "timing.delay": spec.delay > 0,
        "timing.jitter": spec.jitter > 0,
        "[disturbance]": spec.disturbance.any() or spec.load.any(),
        "[tracking]": bool(spec.tracked),
        f'actuator.rounding = "{spec.rounding}"': spec.rounding != "toward-zero",
    }
    if found := [key for key, present in extras.items() if present]:
        raise InputError(
            f'design.method = "paper" does not cover {", ".join(found)}: the paper measures every state '
            "of an exact, continuous, linear plant, acts at once, regulates to zero with no disturbance and "
            f"truncates toward zero; {ADVICE}"
        )
    slowest = np.linalg.eigvals(spec.A).real.max()
    if slowest * spec.period < -SLOWEST_STABLE:
        raise InfeasibleError(
            f"the plant is open-loop stable (its slowest pole decays at {-slowest:.3g} 1/s), so the paper's "
            f"problem is unbounded and its answer is K = 0, no control at all; {ADVICE}"
        )
