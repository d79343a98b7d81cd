"""report.html and the plot of a run: true, self-contained, repeatable, and safe with any label."""

import re
import shutil
import subprocess
import tempfile
import tomllib
from dataclasses import replace
from html.parser import HTMLParser
from importlib.util import find_spec
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from programs import write_source
from spec_samples import changed
from support import ROOT, SPECS, require

from qsdgen.certify.format1 import margins_of
from qsdgen.certify.program_loop import ProgramLoop
from qsdgen.codegen.source import render_source
from qsdgen.common import silent
from qsdgen.errors import ClaimError, InputError
from qsdgen.fixedpoint.quantize import quantize
from qsdgen.harness.hunt import Hunt
from qsdgen.harness.simulation import simulate
from qsdgen.pipeline import candidates, certify_spec
from qsdgen.report import drawing, figures, page, portrait, style
from qsdgen.report.page import render_report
from qsdgen.spec.reader import load_spec
from qsdgen.storage import write_file
from qsdgen.views.summaries import design_summary, record_summary

SECTIONS = "plant response portrait lyapunov command lqr budget margins formats assumptions calling"
NASTY = ["<script>a()", r"$\x$ & $y", '" id="q', "角度</svg>"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.attributes, self.pieces = html, [], [], []
        self.feed(html)
        self.text = " ".join("".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.pieces.append(data)

    def values(self, name):
        return [value for key, value in self.attributes if key == name]


def built(source, method, against_lqr=False):
    record = certify_spec(load_spec(source, method=method))
    baseline = certify_spec(replace(record.design.spec, method="lqr")) if against_lqr else None
    hunt = Hunt(record.certified.claim.bound / 2, (), 10, 1000, None, 2.0)
    return SimpleNamespace(
        record=record, sources=render_source(record.certified), hunt=hunt, baseline=baseline
    )


def report(build, **changes):
    return Page(render_report(**vars(build) | changes))


@pytest.fixture(scope="module")
def oscillator():
    return built(SPECS / "oscillator.toml", "paper", against_lqr=True)


@pytest.fixture(scope="module")
def oscillator_page(oscillator):
    return report(oscillator)


def test_every_section_is_there_and_nothing_comes_from_outside(oscillator, oscillator_page):
    found = oscillator_page
    ids = found.values("id")
    assert set(SECTIONS.split()) <= set(ids) and len(set(ids)) == len(ids)
    assert set(re.findall(r'(?:href="|url\()#([\w-]+)', found.html)) <= set(ids)
    assert found.tags.count("svg") == 13 and not found.values("src")
    assert (
        "http:" not in found.html and "https:" not in found.html and tempfile.gettempdir() not in found.html
    )
    assert len(found.html) < 400_000
    assert "outer estimate" in found.text and "not claimed for the C" in found.text


def test_the_figures_printed_never_overclaim(oscillator, oscillator_page):
    claim, text = oscillator.record.certified.claim, oscillator_page.text
    assert float(re.search(r"From (\S+) s on", text)[1]) >= claim.settle_time
    rows = re.findall(r'<td class="n">±([^<]+)</td>\s*<td class="n"><b>±([^<]+)</b>', oscillator_page.html)
    start, bound = np.array(rows, dtype=float).T
    assert (
        (start <= claim.start).all() and (claim.bound <= bound).all() and (bound < 1.001 * claim.bound).all()
    )


def test_it_is_the_same_each_time_whatever_the_users_settings(oscillator, oscillator_page):
    with matplotlib.rc_context({"lines.linewidth": 9, "text.usetex": True, "savefig.bbox": "tight"}):
        assert report(oscillator).html == oscillator_page.html
        assert matplotlib.rcParams["lines.linewidth"] == 9


def test_labels_stay_text(recwarn):
    source = tomllib.loads((SPECS / "cart_encoders.toml").read_text(encoding="utf-8"))
    source["plant"] |= {"states": NASTY, "state_units": NASTY[::-1], "inputs": ["<b>$u$"]}
    found = report(built(source, "lqr"))
    assert "script" not in found.tags and "q" not in found.values("id")
    assert found.tags.count("svg") == found.html.count("</svg>")
    drawn = Page(re.search(r"<svg.*?</svg>", found.html, re.DOTALL)[0]).text
    assert all(name in drawn for name in NASTY) and "<b>$u$" in found.text
    assert "observer's estimate" in found.text and "not an attractor" in found.text
    assert not recwarn.list


def test_one_state_and_a_fault():
    build = built(SPECS / "cruise_control.toml", "lqr")
    found = report(build, hunt=replace(build.hunt, faults=("<it> overflowed",)))
    assert not {"portrait", "lqr", "step", "tolerances"} & set(found.values("id"))
    assert "Broken" in found.text and "<it> overflowed" in found.text and "Proved for the" not in found.text


def test_many_states_are_all_in_the_tables_and_summed_up_in_one_plot():
    build = built(SPECS / "crazyflie_hover.toml", "lqr")
    found = report(build)
    assert "6 of 12 states" in found.text and "highest of all states" in found.text
    assert all(f"<tr><td>{name}</td>" in found.html for name in build.record.design.spec.states)


def test_with_tracking_there_is_a_step_but_no_V_and_the_example_compiles(tmp_path):
    require(shutil.which("cc"), "gcc")
    build = built(SPECS / "servo_tracking.toml", "lqr")
    found = report(build)
    write_source(build.record.certified, tmp_path)
    assert (
        "step" in found.values("id") and "lyapunov" not in found.values("id") and "rest point" in found.text
    )
    example = "".join(Page(re.search(r"<pre>.*?</pre>", found.html, re.DOTALL)[0]).pieces)
    assert "set_reference" in example
    users = "void read_sensors(void *); void write_actuators(const void *); void report_fault(void);\n"
    command = ["cc", "-std=c99", "-Wall", "-Werror", "-fsyntax-only", "-I", tmp_path / "src", "-xc", "-"]
    subprocess.run(command, input=users + example, text=True, check=True, timeout=60)


def scope(found):
    """The texts of what the proof covers, and of what it leaves out."""
    return [Page(part).text for part in re.findall(r"<div><h3>.*?</ul>", found.html, re.DOTALL)]


def test_the_verdict_promises_only_what_the_spec_has(oscillator_page):
    covered, left_out = scope(oscillator_page)
    assert "between samples" in covered and not re.search("noise|jitter|disturbance|delay", covered)
    assert all(
        key in left_out for key in ("sensor.noise", "timing.jitter", "disturbance.bound", "[parameters]")
    )


def test_the_wording_follows_saturation_and_moving_setpoints():
    build = built(changed(tracking__sensors=[0], tracking__range=0.25), "lqr")
    certified = build.record.certified
    wider = {"saturation_allowed": True, "changes_any": True, "setpoint_rate": np.array([0.5])}
    claim = replace(certified.claim, following_error=np.array([0.125]))
    record = replace(
        build.record, certified=replace(certified, spec=replace(certified.spec, **wider), claim=claim)
    )
    found, summary = report(build, record=record), repr(record_summary(record))
    assert not re.search("no actuator saturates|set once", found.text)
    assert "position follows it within 0.125 m" in found.text and "saturation" in scope(found)[0]
    assert all(words in summary for words in ("may saturate", "from the last change", "0.125 m in position"))


def test_a_saturating_loop_shows_its_limit_and_advises_no_key_that_would_be_refused():
    source = {
        "name": "heater",
        "period": 1e-5,
        "plant": {"A": [[-1e3]], "B": [[1e3]]},
        "sensor": {"range": 128.0, "bits": 12},
        "actuator": {"limit": 100.0, "bits": 8, "rounding": "nearest"},
        "timing": {"delay": 5e-6},
        "tracking": {"sensors": [0], "range": 50.0},
        "controller": {"kp": 8.0, "ki": 8e3},
        "goal": {"start": 1.0, "scale": 100.0, "saturation": "allow"},
    }
    found = report(built(source, None))
    covered, left_out = scope(found)
    assert "reaches its limit, which this claim allows" in found.text and "actuator's limit" in found.text
    assert re.findall(r"(\S+) ?, but not with goal.saturation", left_out) == [
        "timing.sample_jitter", "tracking.changes", "tracking.rate"
    ]  # fmt: skip
    assert "delay: 5 \N{MICRO SIGN}s" in covered and re.search(r"From \S+ ms on", found.text)


def test_a_bound_that_is_worse_than_lqrs_is_named_beside_the_ripple(oscillator):
    certified = oscillator.record.certified
    bound = np.maximum(certified.claim.bound, oscillator.baseline.certified.claim.bound * [20, 0])
    looser = replace(certified, claim=replace(certified.claim, bound=bound))
    found = report(oscillator, record=replace(oscillator.record, certified=looser))
    assert f"the bound on {certified.spec.states[0]} is 20\N{MULTIPLICATION SIGN} more" in found.text


def test_pid_gains_on_raw_codes_with_a_discrete_plant():
    source = tomllib.loads((ROOT / "examples" / "field" / "dead_time.toml").read_text(encoding="utf-8"))
    source["plant"] |= {"A": [[0.9]], "B": [[0.1]], "discrete": True}
    source |= {"timing": {"delay": 1.0}, "controller": {"kp": 1.25, "ki": 0.125}, "goal": {"start": 1.0}}
    build = built(source, None)
    found, summary = report(build), repr(record_summary(build.record))
    covered, left_out = scope(found)
    assert "between samples" in left_out and "delay: 1 s" in covered
    assert "at the samples only" in found.text and "at the samples only" in summary
    assert "<td>kp</td><td>1.25</td>" in found.html and "lyapunov" not in found.values("id")
    assert re.search(r'-50 </td>\s*<td class="n">0 to 1023<', found.html)
    assert "= {341};" in found.text and "from 50.2246 to 74.7168" in found.text
    assert re.search(r"^kp +1.25$", repr(design_summary(build.record.design)), re.M)


@pytest.mark.parametrize(
    "changes",
    [
        {"timing__delay": 0.013, "plant__C": [1, 0], "plant__D": 0.01, "sensor__range": 1.0},
        {"timing__delay": 0.2, "plant__A": [[0, 1], [-1, -1]]},
        {"tracking__sensors": [0], "tracking__range": 0.25},
    ],
    ids=["observer and feedthrough", "long delay", "tracking"],
)
def test_the_plotted_loop_has_the_margins_that_the_design_stage_found(changes):
    candidate = candidates(load_spec(changed(**changes), method="lqr"), silent)[0]
    program, margins = quantize(candidate.plant, candidate.controller)
    found = margins_of(ProgramLoop(candidate.design.spec, program))
    for name in ("decay", "peak_sensitivity", "gain_up", "phase"):
        assert found[name] == pytest.approx(getattr(margins, name) or np.inf, rel=0.02), name


def test_a_command_too_busy_to_draw_is_its_range_and_mean():
    axes, times = drawing.column(1, 1.0)[1][0], np.arange(6000.0)
    assert drawing.held_curve(axes, times, times % 2, "red")
    assert axes.lines[0].get_ydata() == pytest.approx(0.5, abs=0.02) and len(axes.collections) == 1
    assert not drawing.held_curve(axes, times, times // 1000, "red")


def test_no_bound_is_drawn_on_a_run_that_ends_before_the_settle_time(oscillator, monkeypatch):
    monkeypatch.setattr(page, "_MOST_CELLS", 40)
    found = report(oscillator, baseline=None)
    assert "no bound is drawn" in found.text and "LQR" not in found.text
    assert style.BOUND_FILL not in re.search(r"<svg.*?</svg>", found.html, re.DOTALL)[0]


def test_a_run_that_breaks_the_claim_makes_no_report(oscillator):
    certified = oscillator.record.certified
    tight = replace(certified, claim=replace(certified.claim, bound=certified.claim.bound / 100))
    with pytest.raises(ClaimError):
        report(oscillator, record=replace(oscillator.record, certified=tight))


def test_V_is_over_the_state_and_the_command_held_before_each_sample(oscillator):
    design = oscillator.record.design
    run = simulate(oscillator.record.certified, oscillator.sources, duration=5, trace=True)
    rows = np.searchsorted(run.trace.times, run.trace.sample_times)[1:]
    xi = np.hstack([run.trace.states[rows], run.trace.inputs[rows - 1]])
    assert portrait.lyapunov_values(run, design, None)[1:] == pytest.approx(np.diag(xi @ design.P @ xi.T))


@pytest.mark.parametrize("period", [1.0, 1000.0])
def test_thinning_keeps_every_peak_on_a_log_or_an_even_time_axis(period):
    values = np.zeros(100_003)
    values[[777, 778, 100_001]] = 5, -7, 3
    axes = drawing.panels(1, 1, 1.0)[1][0, 0]
    assert ("log" in drawing.whole_run_axis(axes, len(values), period)) == (period == 1)
    line = drawing.curve(axes, np.arange(len(values)), values)
    assert len(line.get_ydata()) < 1000 and {5, -7, 3} <= set(line.get_ydata())


@pytest.mark.parametrize(("suffix", "magic"), [("png", b"\x89PNG"), ("SVG", b"<?xml"), ("pdf", b"%PDF")])
def test_a_run_is_saved_in_the_format_named(oscillator, tmp_path, suffix, magic):
    run = simulate(oscillator.record.certified, oscillator.sources, trace=True)
    figures.save_run_plot(run, tmp_path / "new" / f"run.{suffix}")
    assert (tmp_path / "new" / f"run.{suffix}").read_bytes().startswith(magic)


def test_a_plot_says_where_the_bound_is_not_proved_and_refuses_what_it_cannot_draw(oscillator, tmp_path):
    run = simulate(oscillator.record.certified, oscillator.sources, start=[30, 0], trace=True)
    figures.save_run_plot(run, tmp_path / "run.svg")
    assert "not proved for this run" in (tmp_path / "run.svg").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="png"):
        figures.save_run_plot(run, tmp_path / "run.txt")
    with pytest.raises(InputError, match="trace"):
        figures.save_run_plot(replace(run, trace=None), tmp_path / "run.png")


def test_a_browser_loads_it_with_no_error_and_no_request(oscillator_page, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    require(chromium, "chromium")
    require(find_spec("playwright"), "playwright")
    from playwright.sync_api import sync_playwright

    path, requests, errors = tmp_path / "report.html", [], []
    write_file(path, oscillator_page.html)
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=chromium).new_page()
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("console", lambda message: errors.append(message.text))
        tab.on("pageerror", errors.append)
        tab.goto(path.as_uri())
        boxes = [svg.bounding_box() for svg in tab.locator("svg").all()]
        tab.set_viewport_size({"width": 380, "height": 700})
        on_a_phone = [svg.bounding_box() for svg in tab.locator("svg").all()]
        overflow = tab.evaluate("document.documentElement.scrollWidth - innerWidth")
    assert requests == [path.as_uri()] and errors == []
    assert len(boxes) == 13 and all(box["width"] > 400 and box["height"] > 80 for box in boxes)
    assert all(300 < box["width"] <= 380 - box["x"] for box in on_a_phone)
    assert overflow <= 0
