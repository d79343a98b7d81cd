"""Change one token of generated C. Whatever the kernel still accepts must compute the very same bits."""

import random
import re
import subprocess
from contextlib import closing
from dataclasses import replace

import pytest
from batches import answers, batch_sources, expected, form_flags, needs_target, write_batch
from boards import integrator
from programs import dense_feedback, dressed, filter_program, random_program, with_dead_time, with_origins
from test_codegen_host import SANITIZE, assert_equals_interpreter

from qsdgen.codegen.library import render_library
from qsdgen.codegen.source import render_source
from qsdgen.common import VERSION
from qsdgen.errors import ClaimError
from qsdgen.kernel.csource import verify_source
from qsdgen.kernel.csource.tokens import texts, tokenise
from qsdgen.targets.avr import AvrController
from qsdgen.targets.cross import build_image, cross_gcc
from qsdgen.targets.toolchain import host_compiler

MUTANTS_EACH = 120
STEPS = 40
KINDRED = [
    ["int", "int16_t", "int32_t", "int64_t", "uint16_t", "uint_least8_t"],
    ["+", "-", "*", "|", "&", "<<"],
    ["=", "+=", "-=", "|="],
    ["<", "<=", ">", ">=", "==", "!="],
    ["const", "static", "volatile", "unsigned"],
]


def replacement(rng, word, nearby):
    """Mostly a token that still parses there, since those are the ones that could slip through."""
    if rng.random() < 0.15:
        return rng.choice(["", f"{word} {word}", rng.choice(nearby)])
    if found := re.fullmatch(r"(\d+)(U?)", word):
        value, suffix = int(found[1]), found[2]
        near = [f"{other}{suffix}" for other in (value + 1, abs(value - 1), 2 * value + 2)]
        return rng.choice([*near, f"{value}{'' if suffix else 'U'}"])
    names = [other for other in nearby if other.isidentifier()]
    return rng.choice(
        next((kind for kind in KINDRED if word in kind), names if word.isidentifier() else [""])
    )


def mutants(certified, rng):
    """Both files with one token changed. Most changes fall in the public functions."""
    files = {path: texts(tokenise(text)) for path, text in render_source(certified).items()}
    header, source = files
    words = files[source]
    public = range(words.index("sample_step"), words.index("result") if "result" in words else len(words))
    telling = [i for i in public if words[i] not in "(){}[];,"]
    for _ in range(MUTANTS_EACH):
        path = header if rng.random() < 0.1 else source
        index = rng.choice(telling if path == source and rng.random() < 0.8 else range(len(files[path])))
        changed = list(files[path])
        while changed == files[path]:
            changed[index] = replacement(
                rng, files[path][index], files[path][max(index - 40, 0) : index + 40]
            )
        yield {
            name: " ".join(tokens).replace("# ", "\n#") for name, tokens in (files | {path: changed}).items()
        }


def is_accepted(certified, files):
    try:
        verify_source(certified.spec, certified.program, certified.claim, *files.values(), version=VERSION)
    except ClaimError:
        return False
    return True


@pytest.fixture(scope="module")
def accepted():
    """The files of each accepted mutant, under a name of its own."""
    programs = [
        with_dead_time(with_origins(integrator().program), 16),
        dense_feedback(1, 3),
        random_program(11, size=3),
        with_origins(random_program(5, size=2, references=1), 5),
        filter_program(1, bits=(30, 20, 14)),
    ]
    rng, found = random.Random(0), {}
    for certified in map(dressed, programs):
        for files in mutants(certified, rng):
            if is_accepted(certified, files):
                name = f"m{len(found)}"
                renamed = replace(certified, spec=replace(certified.spec, name=name))
                found[renamed] = {
                    p.replace("sample", name): t.replace("sample", name) for p, t in files.items()
                }
    assert 15 < len(found) < len(programs) * MUTANTS_EACH / 4
    return found


@pytest.mark.parametrize("macros", [(), ("COMPACT",)], ids=str)
def test_accepted_mutants_equal_the_interpreter_on_extreme_inputs(macros, accepted, tmp_path):
    flags = [*SANITIZE, "-Werror=implicit-function-declaration", *form_flags(accepted, *macros)]
    assert_equals_interpreter(list(accepted), tmp_path, flags, STEPS, sources=accepted.get)


def test_accepted_mutants_pass_the_self_test_which_also_sees_the_state(accepted, tmp_path):
    source = write_batch(accepted, tmp_path, accepted.get).parent
    names = [certified.spec.name for certified in accepted]
    for certified in accepted:
        for path, text in render_library(certified).items():
            if path.endswith(("_self_test.c", "_self_test.h")):
                (source / path.split("/")[-1]).write_text(text)
    includes = "".join(f'#include "{name}_self_test.c"\n' for name in names)
    calls = " || ".join(f"{name}_self_test()" for name in names)
    (source / "main.c").write_text(f'#include "batch.c"\n{includes}int main(void) {{ return {calls}; }}\n')
    for macros in (), ("COMPACT",):
        host_compiler().run(*form_flags(accepted, *macros), source / "main.c", "-o", tmp_path / "main")
        assert subprocess.run([tmp_path / "main"], timeout=60).returncode == 0


def test_accepted_mutants_equal_the_interpreter_where_int_has_16_bits(accepted):
    needs_target("avr")
    everything = list(accepted)
    for batch in (everything[start : start + 12] for start in range(0, len(everything), 12)):
        sources = batch_sources(batch, accepted.get)
        for macros in (), ("COMPACT",):
            image = build_image("batch", sources, "avr", cross_gcc("avr"), form_flags(batch, *macros))
            for certified in batch:
                script, wanted = expected(certified.program, STEPS)
                with closing(AvrController(certified, image)) as controller:
                    controller.reset()
                    assert answers(controller, script) == wanted, accepted[certified]
