"""Prints a certified program as C."""

from qsdgen.certify.claim import Certified
from qsdgen.codegen.environment import environment
from qsdgen.codegen.header import header_context
from qsdgen.codegen.step import step_context
from qsdgen.codegen.storage import storage_of
from qsdgen.codegen.takeover import plan_takeover


def render_source(certified: Certified) -> dict[str, str]:
    """The text of `src/NAME.h` and `src/NAME.c`, by path. It depends on nothing but the argument."""
    name, program = certified.spec.name, certified.program
    storage = storage_of(program)
    takeover = plan_takeover(storage)
    contexts = {
        "h": {"program": program, "storage": storage, **header_context(certified)},
        "c": {"takeover": takeover, **step_context(storage, takeover.helpers if takeover else set())},
    }
    files = {}
    for suffix, context in contexts.items():
        text = environment().get_template(f"src/NAME.{suffix}.j2").render(context, name=name)
        files[f"src/{name}.{suffix}"] = text.rstrip("\n") + "\n"
    return files
