"""The kernel's proof for an exact linear plant, against rational arithmetic and against hostile witnesses."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from support import example

from qsdgen import ClaimError, load_spec
from qsdgen.certify.prover import prove
from qsdgen.common import silent
from qsdgen.kernel import balls, sums
from qsdgen.kernel.ellipsoid import EllipsoidProof
from qsdgen.kernel.program import ACTUATOR_SATURATED, Program, Row, Signal
from qsdgen.kernel.system import assemble
from qsdgen.pipeline import certify_spec

STEP = 2.0**-6


def discrete_loop(A, B, gains, *, delay=0, feedthrough=0.0, noise=0.0):
    """x+ = A x + B u_(k-delay), u = nearest(gains @ readings / 256). Every number is a binary fraction."""
    n = len(A)
    spec = load_spec(
        {
            "name": "loop",
            "period": 1.0,
            "plant": {"A": A, "B": B},
            "sensor": {"range": 512.0, "bits": 16, "noise": noise},
            "actuator": {"limit": 512.0, "bits": 16},
            "timing": {"delay": delay},
            "goal": {"start": 1.0, "scale": 1.0},
        }
    )
    spec = replace(spec, discrete=True, D=np.full((n, 1), feedthrough))
    sensors = tuple(Signal(f"y{i}", -(2**15), 2**15 - 1, worth=STEP) for i in range(n))
    command = replace(sensors[0], name="u")
    row = Row(command, tuple(enumerate(gains)), 8, "nearest", 32, ACTUATOR_SATURATED)
    return spec, Program(sensors, (), (), (row,), (n,), ())


def rational_path(spec, gains, start, sensor_errors, rounding, steps):
    """The exact states after a start and one impulse, from the loop's own definition."""
    exact = np.vectorize(Fraction, otypes=[object])
    A, B, D, x = exact(spec.A), exact(spec.B[:, 0]), exact(spec.D[:, 0]), exact(start)
    inputs, path = [Fraction(0)] * (int(spec.delay) + 1), []
    for step in range(steps):
        path.append(x)
        readings = x + D * inputs[0] + exact(sensor_errors) * (step == 0)
        inputs = [*inputs[1:], readings @ exact(gains) / 256 + Fraction(rounding) * (step == 0)]
        x = A @ x + B * inputs[0]
    return np.abs(np.array(path))


@pytest.mark.parametrize(
    ("A", "B", "gains", "options"),
    [
        ([[1.0]], [[0.5]], [-64], {}),
        ([[1.0, 0.25], [0.0, 1.0]], [[0.03125], [0.25]], [-192, -384], {"noise": 0.125}),
        ([[0.75, 0.625], [-0.625, 0.75]], [[0.0], [1.0]], [40, -24], {"delay": 2}),
        ([[1.0625]], [[0.5]], [-128], {"delay": 1, "feedthrough": 0.25}),
    ],
)
def test_the_sums_are_no_smaller_than_the_rational_truth_and_hardly_larger(A, B, gains, options):
    spec, program = discrete_loop(A, B, gains, **options)
    found = prove(spec, program, silent)
    claim, n = found.certified.claim, spec.n
    settled, zero = round(claim.settle_time), np.zeros(n)

    def path(start=zero, sensor_errors=zero, rounding=0.0):
        return rational_path(spec, gains, start, sensor_errors, rounding, settled + 150)

    free = sum(path(start=corner) for corner in np.eye(n))
    impulses = path(rounding=STEP / 2) + sum(path(sensor_errors=e) for e in np.diag(STEP / 2 + spec.noise))
    # What the worst start and the worst errors reach at each step, exactly.
    reached = free + np.cumsum(impulses, axis=0)
    assert np.all(claim.bound <= 1.002 * reached[settled:].max(axis=0))
    assert np.all(claim.peak <= 1.002 * (free.max(axis=0) + impulses.sum(axis=0)))
    for key, truth in (("bound", reached[settled:].max(axis=0)), ("peak", reached.max(axis=0))):
        claimed = getattr(claim, key)
        assert np.all(truth <= claimed)
        for state in range(n):
            short = np.where(np.arange(n) == state, 0.999 * float(truth[state]), claimed)
            with pytest.raises(ClaimError, match=key):
                replace(found.certified, claim=replace(claim, **{key: short})).verify(found.witness)


@pytest.mark.parametrize("seed", range(3))
def test_an_inflated_float_covers_the_exact_result_through_underflow(seed):
    rng = np.random.default_rng(seed)
    for a, b in 10.0 ** rng.uniform(-200, 20, (200, 2, 3)):
        exact = sum(Fraction(x) * Fraction(y) for x, y in zip(a, b, strict=True))
        assert Fraction(balls.inflate(a @ b)) >= exact
        assert Fraction(balls.inflate(np.sqrt(a @ b))) ** 2 >= exact


def test_an_ellipsoid_whose_products_underflow_proves_no_less():
    record = certify_spec(load_spec(example("buck_converter"), method="lqr"))
    spec, honest = record.certified.spec, record.witness.ellipsoid
    # The same ellipsoid with Q scaled by 1e-200, and the same states in a unit that is 1e167 times larger.
    shrunk = replace(honest, root=honest.root * 1e100, multipliers=honest.multipliers * 1e-200)
    with balls.working_precision():
        system = assemble(spec, record.certified.program, spec.start, record.witness.pieces)
        states, coordinates = balls.matrix(system.y.pick("x")), np.full((1, system.size), 1e-200)
        truth = EllipsoidProof(system, states, honest).from_step(10**6, coordinates, 1)
        found = EllipsoidProof(system, states * 1e-167, shrunk).from_step(10**6, coordinates, 1)
    assert np.all(found >= 0.999e-167 * truth)


@pytest.fixture(scope="module")
def servo():
    return certify_spec(load_spec(example("servo_tracking"), method="lqr"))


def test_the_work_follows_the_loop_and_not_the_witness(servo, monkeypatch):
    walked, one_block = [], sums.Sums._one_block
    monkeypatch.setattr(sums.Sums, "_one_block", lambda *given: walked.append(1) or one_block(*given))
    servo.certified.verify(replace(servo.witness, blocks=sums.MOST_BLOCKS))
    assert len(walked) < 3 * servo.witness.blocks
    with pytest.raises(ClaimError, match="far longer"):
        servo.certified.verify(replace(servo.witness, block=sums.LONGEST_BLOCK))
    fine = [[12] * 2**12 for _ in servo.witness.levels]
    for hostile in (replace(servo.witness, levels=fine), replace(servo.witness, pieces=10**6)):
        with pytest.raises(ClaimError, match=r"grid|pieces"):
            servo.certified.verify(hostile)


@pytest.mark.parametrize("change", [{"worth": 8.0}, {"origin": 1}])
@pytest.mark.parametrize("bank", ["sensors", "references", "commands"])
def test_a_count_must_mean_in_the_program_what_it_means_in_the_problem(servo, bank, change):
    program = servo.certified.program
    if bank == "commands":
        rows, index = list(program.rows), program.commands[0] - program.first_row
        rows[index] = replace(rows[index], signal=replace(rows[index].signal, **change))
        edited = replace(program, rows=tuple(rows))
    else:
        first, *others = getattr(program, bank)
        edited = replace(program, **{bank: (replace(first, **change), *others)})
    with pytest.raises(ClaimError, match=r"is worth|do not have the counts"):
        replace(servo.certified, program=edited).verify(servo.witness)


def test_the_peak_of_a_tracking_loop_is_not_twice_its_setpoint(servo):
    spec, claim = servo.certified.spec, servo.certified.claim
    assert spec.setpoint_range[0] < claim.peak[0] < 1.5 * spec.setpoint_range[0]
