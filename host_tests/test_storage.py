"""A build replaces its own files and no others, all at once or not at all."""

import json
from pathlib import Path

import pytest
from support import example

import qsdgen
from qsdgen import pipeline
from qsdgen.storage import MANIFEST, replace_folder, write_file

OLD = {"design.json": "old", "src/a.c": "old c", "examples/a/a.ino": "old sketch"}
NEW = {"design.json": "new", "src/b.c": "new c"}


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != MANIFEST)
    return {path.relative_to(folder).as_posix(): path.read_text(encoding="utf-8") for path in files}


def test_stale_files_go_and_the_users_stay(tmp_path):
    replace_folder(tmp_path, OLD)
    write_file(tmp_path / "src" / "mine.c", "mine")
    assert replace_folder(tmp_path, NEW) == []
    assert contents(tmp_path) == NEW | {"src/mine.c": "mine"}
    assert not (tmp_path / "examples").exists()


def test_an_edited_file_is_set_aside_every_time(tmp_path):
    replace_folder(tmp_path, OLD)
    for text, spare in (("first", "src/a.c.edited"), ("second", "src/a.c.edited1")):
        write_file(tmp_path / "src" / "a.c", text)
        assert replace_folder(tmp_path, OLD) == [("src/a.c", spare)]
    assert contents(tmp_path) == OLD | {"src/a.c.edited": "first", "src/a.c.edited1": "second"}


def test_a_file_of_the_users_is_never_overwritten(tmp_path):
    write_file(tmp_path / "CMakeLists.txt", "mine")
    with pytest.raises(qsdgen.InputError, match=r"already holds CMakeLists\.txt"):
        qsdgen.build(example("frc_elevator"), tmp_path)
    with pytest.raises(qsdgen.InputError, match="is a file"):
        qsdgen.build(example("frc_elevator"), tmp_path / "CMakeLists.txt" / "out")
    assert contents(tmp_path) == {"CMakeLists.txt": "mine"}


def test_a_manifest_owns_nothing_outside_its_folder(tmp_path):
    write_file(tmp_path / "mine.txt", "mine")
    write_file(tmp_path / "out" / MANIFEST, json.dumps({"files": {"../mine.txt": ""}}))
    replace_folder(tmp_path / "out", NEW)
    assert contents(tmp_path) == {"mine.txt": "mine"} | {f"out/{name}": text for name, text in NEW.items()}


@pytest.mark.parametrize("moment", range(10))
def test_an_interruption_at_any_move_leaves_the_previous_build(tmp_path, monkeypatch, moment):
    replace_folder(tmp_path, OLD)
    manifest, moves, move = (tmp_path / MANIFEST).read_bytes(), iter(range(99)), Path.replace

    def interrupted(source, target):
        move(source, target)
        if next(moves) == moment:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        replace_folder(tmp_path, NEW)
    assert contents(tmp_path) == OLD
    assert (tmp_path / MANIFEST).read_bytes() == manifest


def test_a_build_that_fails_validation_writes_nothing(tmp_path, monkeypatch):
    qsdgen.build(example("frc_elevator"), tmp_path, method="lqr")
    before, hunt = contents(tmp_path), pipeline.hunt

    def with_a_flipped_sign(certified, sources, progress):
        gain = certified.program.rows[0].terms[0][1]
        text = sources["src/frc_elevator.c"].replace(str(abs(gain)), f"(-{abs(gain)})")
        return hunt(certified, sources | {"src/frc_elevator.c": text}, progress)

    monkeypatch.setattr(pipeline, "hunt", with_a_flipped_sign)
    with pytest.raises(qsdgen.ClaimError, match="nothing was written"):
        qsdgen.build(example("frc_elevator", actuator__rounding="nearest"), tmp_path, method="lqr")
    assert contents(tmp_path) == before
