"""The Arduino example, run on this machine against a stand-in for the core with a clock of our own."""

import re
from dataclasses import replace

import pytest
from boards import integrator, need, run, write_folder
from programs import dressed, with_origins

CORE = """
#include <stdint.h>
#include <stdio.h>
enum { OUTPUT, HIGH };
static uint64_t elapsed = 4294960000ULL; // micros() is about to wrap
static int litPin = -1;
uint32_t micros() { return (uint32_t)elapsed; }
void pinMode(int, int) {}
void digitalWrite(int pin, int) { litPin = pin; }
#define NOTE(what, value) printf("%s %llu %d\\n", what, (unsigned long long)elapsed, (int)(value));
"""
MAIN = """
int main() {
  setup();
  for (long turn = 0; turn < 60000; turn++, elapsed += TICK) loop();
  NOTE("lit", litPin)
  NOTE("faults", overruns + lateCommands)
}
"""


def play(certified, folder, *, tick=1, latency=(0, 0), led=True, reading=0):
    """(time, value) of each "read", "write", "lit" and "faults", when a turn of the loop takes one tick.

    `reading` is the microseconds that reading the sensors takes.
    """
    need("c++", "g++")
    sketch = (write_folder(certified, folder) / "examples" / "control_loop" / "control_loop.ino").read_text()
    sketch = sketch.replace("(void)actuators[0];", 'NOTE("write", actuators[0])')
    sketch = re.sub(r"sensors\[0\] = \d+;", rf'\g<0> NOTE("read", 0) elapsed += {reading};', sketch)
    for end, micros in zip(("least", "most"), latency, strict=True):
        sketch = sketch.replace(f"{end}LatencyMicros = 0;", f"{end}LatencyMicros = {micros};")
    (folder / "main.cpp").write_text(CORE + sketch + MAIN)
    flags = ["-Wall", "-Wextra", "-Werror", f"-DTICK={tick}", *(["-DLED_BUILTIN=13"] * led)]
    run(
        "c++",
        *flags,
        "-I",
        folder / "src",
        folder / "main.cpp",
        folder / "src" / "sample.c",
        "-o",
        folder / "main",
    )
    events = {}
    for what, time, value in map(str.split, run(folder / "main").stdout.splitlines()):
        events.setdefault(what, []).append((int(time), int(value)))
    return events


def test_it_needs_no_led_and_starts_at_the_operating_codes(tmp_path):
    program = with_origins(integrator().program)
    certified = dressed(program)
    certified = replace(certified, spec=replace(certified.spec, delay=0.003, jitter=0.0001))
    events = play(certified, tmp_path, led=False)
    assert {code for _, code in events["write"]} == {program.actuators[0].origin} != {0}
    assert events["faults"][0][1] == 0


@pytest.mark.parametrize(
    ("latency", "wait", "lit"),
    [((0, 0), 3000, -1), ((900, 1100), 2000, -1), ((0, 2040), 1980, 13), ((3500, 3500), 1, 13)],
)
def test_it_writes_early_by_the_latency_and_warns_where_that_breaks_the_timing(latency, wait, lit, tmp_path):
    events = play(integrator(delay=0.003, jitter=0.0001), tmp_path, latency=latency)
    assert events["write"][1][0] - events["read"][0][0] == wait
    assert events["lit"][0][1] == lit


@pytest.mark.parametrize(("reading", "lit"), [(150, -1), (250, 13)])
def test_it_warns_where_a_reading_ends_later_than_the_proof_allows(reading, lit, tmp_path):
    certified = integrator(delay=0.003, jitter=0.0001)
    certified = replace(certified, spec=replace(certified.spec, sample_jitter=0.0002))
    assert play(certified, tmp_path, reading=reading)["lit"][0][1] == lit


@pytest.mark.parametrize("period", [1000, 2200, 5000])
def test_it_keeps_a_period_longer_than_micros_can_count(period, tmp_path):
    events = play(integrator(period=period, delay=period / 2, jitter=2), tmp_path, tick=10**6)
    reads, writes = ([time for time, _ in events[what]] for what in ("read", "write"))
    assert len(reads) > 10
    assert reads == [reads[0] + k * period * 10**6 for k in range(len(reads))]
    assert writes[1] - reads[0] == period * 10**6 // 2
    assert events["faults"][0][1] == 0
