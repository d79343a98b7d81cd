"""The spec and the C of docs/converters.md, against the hardware that the page describes."""

import re
import tomllib

import cffi
import numpy as np
import pytest
from programs import write_source
from scipy.linalg import expm
from support import ROOT

from qsdgen.pipeline import certify_spec
from qsdgen.spec.reader import load_spec
from qsdgen.targets.toolchain import LIBRARY_SUFFIX, host_compiler

BLOCKS = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/converters.md").read_text("utf-8"), re.DOTALL))
ffi = cffi.FFI()
ffi.cdef("""
    void motor_init(void *);
    uint8_t control(void *, uint16_t, uint16_t, uint16_t *);
""")


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    certified = certify_spec(load_spec(tomllib.loads(BLOCKS["toml"]))).certified
    source = write_source(certified, tmp_path_factory.mktemp("converters")) / "src"
    (source / "recipe.c").write_text(BLOCKS["c"], encoding="utf-8")
    flags = ["-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror"]
    library = host_compiler().shared_library(
        source.glob("*.c"), source / f"recipe{LIBRARY_SUFFIX}", flags=flags
    )
    return certified, ffi.dlopen(str(library))


def test_the_codes_are_the_hardwares(recipe):
    sensor, actuator = recipe[0].spec.sensor, recipe[0].spec.actuator
    assert sensor.step == pytest.approx([2 * np.pi / 4096, 0.002], rel=1e-9)
    assert (sensor.origin.tolist(), (sensor.origin + sensor.high).tolist()) == ([32768, 1990], [65535, 4095])
    assert (actuator.origin.tolist(), (actuator.origin + actuator.high).tolist()) == ([500], [1000])


@pytest.mark.parametrize(("side", "place"), [(1, 0.0), (-1, 0.0), (1, 0.999), (-1, 0.999)])
def test_the_claim_holds_on_the_hardware_described(recipe, side, place):
    certified, c = recipe
    spec, claim = certified.spec, certified.claim
    rng = np.random.default_rng(0)
    flow = expm(np.block([[spec.A, spec.B], [np.zeros((1, 4))]]) * 50e-6)
    state, compare = ffi.new("int64_t[256]"), ffi.new("uint16_t *", 500)
    c.motor_init(state)
    z, worst = np.append(side * claim.start, side * 0.01), np.zeros(3)
    for sample in range(int(claim.settle_time / spec.period) + 500):
        counter = 32768 + int(np.floor(z[0] / (2 * np.pi) * 4096 + place))
        code = round(1990 + z[2] / 0.002 + side + rng.uniform(-0.5, 0.5))
        assert c.control(state, counter, code, compare) == 0
        taken_up = rng.integers(1, 4)
        for cycle in range(20):
            if cycle == taken_up:
                z[3] = 24 * compare[0] / 1000 - 12 + side * 0.01
            z = flow @ z
            if sample * spec.period >= claim.settle_time:
                worst = np.maximum(worst, np.abs(z[:3]))
    assert (worst > 0).all()
    assert (worst <= claim.bound).all()
