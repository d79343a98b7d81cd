"""A build replaces its own files and no others, all at once or not at all."""

import itertools
import json
import os
import shutil
import signal
import sys
import threading
from argparse import Namespace
from pathlib import Path

import pytest
from support import ROOT, example

import qsdgen
from qsdgen import pipeline, swap
from qsdgen.cli import commands, main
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


@pytest.mark.parametrize("moment", range(3))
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


needs_posix = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork, locks and resource limits")


def in_a_child(work):
    """The exit status of `work` in a process of its own; minus the signal's number if one ended it."""
    if (child := os.fork()) == 0:
        status = 70
        try:
            status = work() or 0
        finally:
            os._exit(status)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def killed_at(moment, work, kinds=("open", "os.rename", "os.remove")):
    """Whether `work` got as far as its operation on files with this number, at which it is killed."""

    def doomed():
        events = itertools.count()

        def kill(event, _):
            if event.startswith(kinds) and next(events) == moment:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(kill)
        work()

    status = in_a_child(doomed)
    assert status in (0, -signal.SIGKILL)
    return status != 0


@needs_posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
class TestWhenTheProcessDies:
    def test_a_kill_at_any_moment_of_a_swap_or_of_its_recovery_leaves_one_whole_build(self, tmp_path):
        before, after, outcomes = OLD | {"src/a.c": "edited"}, NEW | {"src/a.c.edited": "edited"}, set()
        for moment in itertools.count():
            folder = tmp_path / str(moment)
            replace_folder(folder, OLD)
            write_file(folder / "src" / "a.c", "edited")
            if not killed_at(moment, lambda folder=folder: replace_folder(folder, NEW)):
                break
            assert (folder / "design.json").read_text() in ("old", "new")
            killed_at(moment % 3, lambda folder=folder: swap.recover(folder), ("os.rename", "os.remove"))
            swap.recover(folder)
            assert contents(folder) in (before, after) and not list(folder.glob(".qsdgen-*"))
            listed = json.loads((folder / MANIFEST).read_bytes())["files"]
            assert listed.keys() == (OLD if contents(folder) == before else NEW).keys()
            outcomes.add(contents(folder)["design.json"])
        assert outcomes == {"old", "new"}

    def test_check_recovers_a_folder_and_keeps_what_was_edited_since_the_kill(self, tmp_path):
        folder = shutil.copytree(ROOT / "host_tests" / "stored" / "format1" / "oscillator", tmp_path / "out")
        files = {"README.md": "new", "design.json": "new", "src/oscillator.c": "new"}
        assert killed_at(3, lambda: replace_folder(folder, files), ("os.rename",))
        assert (folder / "src" / "oscillator.c").read_text() == "new"
        write_file(folder / "README.md", "mine")
        assert main(["check", str(folder)]) == 0
        assert (folder / "README.md").read_text() == "mine" and not list(folder.glob(".qsdgen-*"))

    def test_a_first_build_that_was_killed_does_not_stand_in_the_way(self, tmp_path):
        assert killed_at(1, lambda: replace_folder(tmp_path, OLD), ("os.rename",))
        replace_folder(tmp_path, NEW)
        assert contents(tmp_path) == NEW

    @pytest.mark.parametrize("command", ["init", "file", "first build", "second build"])
    def test_a_full_disk_names_the_path_and_leaves_nothing(self, tmp_path, command):
        import resource

        replace_folder(tmp_path / "old", OLD)
        path, work = {
            "init": (
                "a.toml",
                lambda: commands.init(Namespace(file=tmp_path / "a.toml", example=None), None),
            ),
            "file": ("old/design.json", lambda: write_file(tmp_path / "old" / "design.json", "more")),
            "first build": ("new/out/design.json", lambda: replace_folder(tmp_path / "new" / "out", NEW)),
            "second build": (
                "old/src/a.c",
                lambda: replace_folder(tmp_path / "old", {"src/a.c": "more"} | OLD),
            ),
        }[command]

        def with_no_room():
            resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
            with pytest.raises(OSError, match="too large") as caught:
                work()
            assert caught.value.filename == str(tmp_path / path)

        everything = sorted(tmp_path.rglob("*"))
        assert in_a_child(with_no_room) == 0
        assert sorted(tmp_path.rglob("*")) == everything and contents(tmp_path / "old") == OLD


@needs_posix
def test_builds_into_one_folder_take_turns(tmp_path):
    with swap.exclusive(tmp_path):
        other = threading.Thread(target=replace_folder, args=(tmp_path, NEW))
        other.start()
        other.join(0.1)
        assert contents(tmp_path) == {}
    other.join()
    assert contents(tmp_path) == NEW


def test_a_draft_whose_writer_died_goes_with_the_next_write(tmp_path):
    abandoned, live = swap.draft_in(tmp_path), swap.draft_in(tmp_path)
    for draft in (abandoned, live):
        draft.write_text("half")
    os.utime(abandoned, (0, 0))
    write_file(tmp_path / "run.csv", "whole")
    assert contents(tmp_path) == {live.name: "half", "run.csv": "whole"}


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
