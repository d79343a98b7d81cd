"""`actuator.rounding = "best"`: what it chooses, what it spares, and how the choice shows."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from support import example

import qsdgen
from qsdgen import pipeline
from qsdgen.certify.record import seal_of
from qsdgen.design import goals
from qsdgen.errors import ClaimError, InfeasibleError
from qsdgen.pipeline import proving

FIXED = ("toward-zero", "nearest", "shaped")
UNSTABLE = {
    "name": "unstable",
    "period": 0.01,
    "plant": {"A": [[2.0]], "B": [[4.0]]},
    "sensor": {"range": 1.0, "bits": 12},
    "actuator": {"limit": 1.0, "bits": 6, "rounding": "best"},
    "design": {"method": "lqr"},
}
SEARCHED = UNSTABLE | {"design": {"method": "optimal"}}


def certified(source, **choices):
    return pipeline.certify_spec(qsdgen.load_spec(source, **choices))


def choice_notice(design):
    (notice,) = (each for each in design.notices if '"best" chose' in each)
    return notice


def watched(monkeypatch, name, failing=(), error=ClaimError):
    """The roundings that a stage of the pipeline is called for. It fails for some."""
    real, seen = getattr(proving, name), []

    def stage(spec, *rest):
        seen.append(spec.rounding)
        if spec.rounding in failing:
            raise error(f"nothing works with {spec.rounding}")
        return real(spec, *rest)

    monkeypatch.setattr(proving, name, stage)
    return seen


@pytest.mark.parametrize(
    ("spec", "winner"), [(UNSTABLE, "shaped"), (example("cruise_control"), "toward-zero")]
)
def test_it_gives_the_build_of_the_rounding_that_proves_least(spec, winner):
    fixed = {each: certified(spec, method="lqr", rounding=each).certified for each in FIXED}
    best = certified(spec, method="lqr", rounding="best")
    assert best.certified.spec.rounding == best.design.spec.rounding == winner
    assert best.certified.program == fixed[winner].program
    assert best.certified.ripple == min(each.ripple for each in fixed.values())
    notice = choice_notice(best.design)
    assert f'chose "{winner}"' in notice
    told = float(notice.split('"nearest" has an estimated ')[1].split()[0])
    assert told == pytest.approx(fixed["nearest"].ripple / best.certified.ripple, rel=0.05)


def test_a_clear_winner_is_the_only_one_proved(monkeypatch):
    proofs = watched(monkeypatch, "prove")
    assert '"toward-zero" was not expected to win' in choice_notice(certified(UNSTABLE).design)
    assert set(proofs) == {"shaped"}


def test_close_ones_are_told_apart_by_their_proofs():
    spec = UNSTABLE | {"sensor": {"range": 1.0, "bits": 6}, "actuator": {"limit": 1.0, "bits": 14}}
    spec |= {"goal": {"start": 0.2}}
    best = certified(spec, rounding="best")
    assert choice_notice(best.design).count("proves") == 2
    assert best.certified.ripple == min(certified(spec, rounding=each).certified.ripple for each in FIXED)


@pytest.mark.parametrize(("stage", "error"), [("prove", ClaimError), ("candidates", InfeasibleError)])
@pytest.mark.parametrize(
    ("failing", "winner"), [(["shaped"], "nearest"), (["shaped", "nearest"], "toward-zero")]
)
def test_a_rounding_that_fails_does_not_stop_the_others(monkeypatch, stage, error, failing, winner):
    watched(monkeypatch, stage, failing, error)
    best = certified(UNSTABLE)
    assert best.certified.spec.rounding == winner
    assert all(f'"{each}" could not be certified' in choice_notice(best.design) for each in failing)


def test_where_all_fail_the_refusal_names_a_box_that_works():
    with pytest.raises(InfeasibleError, match="The largest box that was certified") as refusal:
        certified(UNSTABLE | {"goal": {"start": 0.99}})
    box = json.loads(str(refusal.value).split("goal.start = ")[1].split("]")[0] + "]")
    assert certified(UNSTABLE | {"goal": {"start": box}}).certified.claim.start[0] >= box[0]


def test_default_goals_are_the_same_for_all_and_are_told_once(monkeypatch):
    spec = UNSTABLE | {"actuator": {"limit": 1.0, "bits": 3}}
    shaped, truncating = (certified(spec, rounding=each).design.spec for each in ("shaped", "toward-zero"))
    assert truncating.start[0] != pytest.approx(shaped.start[0], rel=0.05)
    watched(monkeypatch, "prove", ["shaped", "nearest"])
    best = certified(spec, rounding="best").design
    assert (best.spec.rounding, best.spec.start, best.spec.decay) == (
        "toward-zero",
        shaped.start,
        shaped.decay,
    )
    told = [notice for notice in best.notices if "was left out" in notice]
    assert told == [goals.decay_notice(shaped.decay).text, goals.start_notice(shaped.start).text]


def test_the_papers_method_keeps_the_only_rounding_that_it_covers(monkeypatch):
    real = proving.candidates  # LQR stands in for the paper's solver, which is slow to import
    monkeypatch.setattr(
        proving, "candidates", lambda spec, progress: real(replace(spec, method="lqr"), progress)
    )
    roundings = watched(monkeypatch, "candidates")
    assert "the only one" in choice_notice(qsdgen.design_controller(UNSTABLE, method="paper"))
    assert roundings == ["toward-zero"]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return qsdgen.build(SEARCHED, tmp_path_factory.mktemp("best"))


def test_the_folder_names_the_choice_and_checks_against_the_spec(built, tmp_path):
    shutil.copytree(built.folder, tmp_path, dirs_exist_ok=True)
    data = json.loads((tmp_path / "design.json").read_bytes())
    assert data["spec"]["actuator"]["rounding"] == built.spec.rounding == "shaped"
    assert pytest.approx(built.design.K) == qsdgen.design_controller(SEARCHED).K
    assert qsdgen.check(tmp_path, SEARCHED).design.notices == built.design.notices

    def check_edited(**changes):
        edited = data | changes
        (tmp_path / "design.json").write_text(json.dumps(edited | {"seal": seal_of(edited)}))
        return qsdgen.check(tmp_path, SEARCHED)

    # Without its notice, this is the folder of a build that was given the rounding.
    assert any(
        '"best", but the folder was built with' in each for each in check_edited(notices=[]).design.notices
    )
    with pytest.raises(qsdgen.QsdgenError, match="must name the rounding that was built"):
        check_edited(spec=data["spec"] | {"actuator": data["spec"]["actuator"] | {"rounding": "best"}})


def test_a_sweep_chooses_at_each_point():
    with ThreadPoolExecutor(1) as executor:
        sweep = qsdgen.run_sweep(UNSTABLE, roundings=["best", "shaped"], executor=executor)
    shaped, best = sweep.points
    assert (best.rounding, best.chosen_rounding, shaped.chosen_rounding) == ("best", "shaped", None)
    assert best.ripple == pytest.approx(shaped.ripple, rel=0.02)
    assert "best (shaped)" in repr(sweep) and "chosen_rounding" in sweep.to_csv()
    assert "chosen_rounding" not in replace(sweep, points=(shaped,)).to_csv()


def test_the_report_tells_the_rounding_from_the_design(built):
    plain, between = (certified(built.spec, method="lqr", rounding=each).certified for each in FIXED[1:])
    page = (built.folder / "report.html").read_text(encoding="utf-8")
    rows = page.split("Where the difference comes from")[1].split("</table>")[0].split('<td class="n">')
    shown = [float(cell.split("%")[0]) / 100 for cell in rows if cell[0].isdigit() and "%" in cell[:8]]
    expected = [plain.ripple, between.ripple, between.ripple, built.ripple]
    assert shown == pytest.approx(expected, rel=0.01)
