"""The commands and the code in the README, the tutorial and the API page work as printed."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, require

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language, section=None):
    text = (ROOT / page).read_text(encoding="utf-8")
    text = text.split(f"\n## {section}\n")[1].split("\n## ")[0] if section else text
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def assert_printed(shown, said):
    """Each line that the manual shows was printed. A search may end elsewhere on another machine."""
    number = r"\d[\d.]*(?:e-?\d+)?"

    def words(line):
        return sorted(re.sub(f"{number}|,", " ", line).split())

    for line in filter(None, "".join(shown).splitlines()):
        printed = [re.findall(number, each) for each in said.splitlines() if words(each) == words(line)]
        figures = pytest.approx(list(map(float, re.findall(number, line))), rel=0.35)
        assert any(list(map(float, each)) == figures for each in printed), f"{line}\n{said}"


def run(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", script],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, f"{script}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def test_make_demo_runs_the_main_job(tmp_path):
    """In this environment, so that nothing is downloaded. `make test` is how this test is run."""
    require(shutil.which("make"), "make")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    demo = blocks("README.md", "sh")[0].splitlines()[0].split("#")[0]
    here = f"-f '{ROOT / 'Makefile'}' BIN='{Path(sys.executable).parent}' VENV=.venv -o .venv/.installed"
    assert "The claim is proved" in run(f"{demo} {here}", tmp_path)
    assert (tmp_path / "out" / "report.html").exists()


def test_the_readmes_commands(tmp_path):
    _install, *commands = blocks("README.md", "sh")[1].splitlines()
    (tmp_path / "pendulum.toml").write_text(blocks("README.md", "toml")[0], encoding="utf-8")
    said = run("\n".join(commands), tmp_path)
    assert "is the program that it is about" in said
    assert_printed(blocks("README.md", "text"), said)


def test_the_tutorial_from_pid_gains(tmp_path):
    (spec,), (code,), (script,), shown = (
        blocks("docs/tutorial.md", language, "From PID gains") for language in ("toml", "c", "sh", "text")
    )
    (tmp_path / "heater.toml").write_text(spec, encoding="utf-8")
    (tmp_path / "main.c").write_text(code, encoding="utf-8")
    assert_printed(shown, run(script, tmp_path))
    run("cc -std=c99 -Wall -Wextra -Werror -Iheater/src -c main.c", tmp_path)


def test_the_tutorial_from_a_model(tmp_path):
    (spec,), (code,), (*host, emulated, board), shown = (
        blocks("docs/tutorial.md", language, "From a model to a board")
        for language in ("toml", "c", "sh", "text")
    )
    (tmp_path / "slider.toml").write_text(spec, encoding="utf-8")
    (tmp_path / "main.c").write_text(code, encoding="utf-8")
    said = "".join(run(script, tmp_path) for script in host)
    plain, shaped = (float(ripple) for ripple in re.findall(r"^ripple +(\S+) of", said, re.M)[::2])
    assert shaped < plain
    assert_printed(shown, said)
    assert "This is not a pass" in said
    run("cc -std=c99 -Wall -Wextra -Werror -Iout/src -c main.c", tmp_path)

    require(importlib.util.find_spec("unicorn"), "unicorn")
    require(shutil.which("arm-none-eabi-gcc"), "gcc-arm-none-eabi")
    assert "slider on cortex-m0" in run(emulated, tmp_path)
    require(shutil.which("cmake") and shutil.which("qemu-system-arm"), "cmake and qemu-system-arm")
    assert "100% tests passed" in run(board, tmp_path)
    assert (tmp_path / "m0" / "pil.hex").exists()


def test_the_api_example(tmp_path):
    (tmp_path / "example.py").write_text(blocks("docs/api.md", "python")[0], encoding="utf-8")
    run("python example.py", tmp_path)
    assert (tmp_path / "run.csv").stat().st_size > 1000


def test_the_readme_lists_every_page():
    table = (ROOT / "README.md").read_text(encoding="utf-8").split("\n## Manual\n")[1]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in table] == []


def test_no_page_gives_ctest_a_folder_by_an_option():
    """Before CMake 3.20, ctest ignores --test-dir, runs nothing and exits with 0."""
    assert [page.name for page in PAGES if "--test-dir" in page.read_text(encoding="utf-8")] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
