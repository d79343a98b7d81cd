"""`check` refuses a folder whose plant was edited so that its claim is false, wherever the edit was made."""

import json
import shutil

import numpy as np
import pytest
from small_families import reached

import qsdgen
from qsdgen.certify.record import read_record, seal_of
from qsdgen.cli import main
from qsdgen.kernel.stored import problem_to_data

SPEC = {
    "name": "edited",
    "period": 1.0,
    "parameters": {"a": [0.3, 0.4]},
    "plant": {"inputs": ["u"], "disturbances": ["w"], "equations": "x' = u + w - a*x + 0.2*x^2"},
    "disturbance": {"bound": 0.05},
    "sensor": {"range": 32.0, "bits": 16},
    "actuator": {"limit": 32.0, "bits": 16, "rounding": "nearest"},
    "goal": {"start": 0.1, "scale": 1.0},
    "controller": {"kp": 0.125},
}
EDITS = {
    "a wider range": ("parameters", "a", [0.2, 0.5]),
    "an unstable member": ("parameters", "a", [-0.2, 0.9]),
    "a larger disturbance": ("disturbance", "bound", 0.06),
    # These two leave the linearisation as it was.
    "a stronger square": ("plant", "equations", "x' = u + w - a*x + 0.9*x^2"),
    "a new term": ("plant", "equations", "x' = u + w - a*x + 0.2*x^2 + 2*w*x"),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return qsdgen.build(SPEC, tmp_path_factory.mktemp("edits")).folder


def edited_spec(folder, name):
    written, (table, key, value) = json.loads((folder / "design.json").read_bytes())["spec"], EDITS[name]
    return written | {table: written[table] | {key: value}}


def check_with(folder, tmp_path, changes, *, sealed):
    path = shutil.copytree(folder, tmp_path / "copy", dirs_exist_ok=True) / "design.json"
    data = json.loads(path.read_bytes()) | changes
    path.write_text(json.dumps(data | {"seal": seal_of(data)} if sealed else data), encoding="utf-8")
    return main(["check", str(path.parent)])


def test_a_copy_that_was_only_sealed_again_passes(folder, tmp_path):
    assert check_with(folder, tmp_path, {}, sealed=True) == 0


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_that_makes_the_claim_false_exits_1(folder, tmp_path, capsys, name):
    certified, written = read_record(folder).certified, edited_spec(folder, name)
    spec = qsdgen.load_spec(written)
    with np.errstate(all="ignore"):
        assert not reached(spec, certified.program, 40, repeats=16)[0][-1] <= certified.claim.bound
    both = {"spec": written, "problem": problem_to_data(spec)}
    for place in both:
        for sealed in (False, True):
            assert check_with(folder, tmp_path, {place: both[place]}, sealed=sealed) == 1
            assert "is not the problem that the proof is about" in "".join(capsys.readouterr())
    # Now the file agrees with itself, and only the proof can tell.
    assert check_with(folder, tmp_path, both, sealed=True) == 1
    record = read_record(tmp_path / "copy")
    with pytest.raises(qsdgen.ClaimError) as refusal:
        record.certified.verify(record.witness)
    assert str(refusal.value) in " ".join("".join(capsys.readouterr()).split())
