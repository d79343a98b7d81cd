"""Runs the statements of a function on symbolic values. Whatever is not handled here is refused.

A function is declarations and statements in one scope, then at most one `return`. No name hides another.
A loop has constant bounds and is unrolled. Both branches of an `if` are run, and what they wrote is joined.
"""

import re

from pycparser import c_ast

from qsdgen.kernel.csource.expressions import Evaluator, Scope, unknown_syntax
from qsdgen.kernel.csource.frame import Frame, Place, Variable, constant
from qsdgen.kernel.csource.tokens import Unproved, at_line
from qsdgen.kernel.csource.values import ALWAYS, NEVER, Comparison, Sum, Value


class Runner:
    """One call of one function."""

    def __init__(self, frame: Frame, scope: Scope, taken_names: frozenset[str], most_rounds: int) -> None:
        self.frame, self.scope, self.evaluator = frame, scope, Evaluator(frame, scope)
        self._taken_names, self._most_rounds = taken_names, most_rounds

    def run(self, statements: list[c_ast.Node]) -> Value | None:
        """Run a body, and give what it returns."""
        for node in statements:
            with at_line(self._begin(node)):
                match node:
                    case c_ast.Return() if node is statements[-1] and node.expr:
                        return self.evaluator.value(node.expr)[0]
                    case c_ast.Decl():
                        self._declare(node)
                    case c_ast.For():
                        self._loop(node)
                    case _:
                        self._statement(node)
        return None

    def _begin(self, node: c_ast.Node) -> int:
        self.evaluator.begin_statement()
        if node.coord and node.coord.line:
            self.frame.line = node.coord.line
        return self.frame.line

    def _statement(self, node: c_ast.Node) -> None:
        """A statement that may also stand in a branch or a loop."""
        with at_line(self._begin(node)):
            match node:
                case c_ast.Compound():
                    for inner in node.block_items or []:
                        self._statement(inner)
                case c_ast.Assignment(op="=" | "+=" | "-=" | "|="):
                    self._assign(node)
                case c_ast.If():
                    self._branch(node)
                case c_ast.FuncCall():
                    self.evaluator.call(node)
                case c_ast.Cast() if self.scope.type_name(node.to_type.type) == "void":
                    if not (isinstance(node.expr, c_ast.ID) and node.expr.name in self.scope.state_pointers):
                        self.evaluator.value(node.expr)
                case _:
                    raise unknown_syntax(node)

    def _assign(self, node: c_ast.Assignment) -> None:
        evaluator, variables = self.evaluator, self.scope.variables
        place, right = evaluator.place(node.lvalue), evaluator.value(node.rvalue)
        if not place[0].writable:
            raise Unproved(f"{place[0].name} is constant")
        if node.op != "=":
            left = self.frame.read(place), self.frame.processor.named(place[0].type)
            right = evaluator.arithmetic(node.op[0], left, right)
        self.frame.write(place, right[0])
        if place[0].name == f"{self.scope.name}_actuators" and place[0].name in variables:
            evaluator.unreadable.add(variables[f"{self.scope.name}_sensors"])

    def _branch(self, node: c_ast.If) -> None:
        frame, condition = self.frame, self.evaluator.condition(node.cond)
        if len(condition.comparisons) > 1:
            raise Unproved("this condition is not one of the program's clamps")
        test = next(iter(condition.comparisons), None)
        opposite = test and Comparison(test.subject, not test.above, test.limit + (-1 if test.above else 1))
        # A branch that no input reaches is run too, so that it holds nothing unknown.
        with frame.branch(test, condition != NEVER) as taken:
            self._statement(node.iftrue)
        with frame.branch(opposite, condition != ALWAYS) as otherwise:
            if node.iffalse:
                self._statement(node.iffalse)
        if test is None:
            frame.values.update(taken if condition == ALWAYS else otherwise)
            return

        def after(written: dict[Place, Value], place: Place) -> Value:
            return written[place] if place in written else frame.read(place)

        for place in taken | otherwise:
            frame.values[place] = frame.algebra.choice(test, after(taken, place), after(otherwise, place))

    def _loop(self, node: c_ast.For) -> None:
        match node:
            case c_ast.For(
                init=c_ast.DeclList(decls=[c_ast.Decl(name=name, quals=[]) as declaration]),
                next=c_ast.UnaryOp(op="p++", expr=c_ast.ID(name=stepped)),
            ) if name == stepped and node.cond:
                self._declare(declaration)
            case _:
                raise Unproved("a loop must declare one counter, compare it, and raise it by one")
        counter = self.evaluator.place(node.next.expr)
        rounds = 0
        while (condition := self.evaluator.condition(node.cond)) == ALWAYS:
            rounds += 1
            if rounds > self._most_rounds:
                raise Unproved("this loop runs longer than any of the program's arrays")
            self._statement(node.stmt)
            self.frame.write(counter, Sum(constant(self.frame.read(counter)) + 1))
            self._begin(node)
        if condition != NEVER or rounds == 0:
            raise Unproved("a loop must run at least once, and a constant number of times")
        del self.scope.variables[name]

    def _declare(self, node: c_ast.Decl) -> None:
        scope, name = self.scope, node.name or ""
        # A compiler's own macros, and those of <stdint.h> and the header, have other names than these.
        if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or node.funcspec:
            raise Unproved(f"`{name}` is not a name for a variable")
        if name in self._taken_names or name in scope.variables or name in scope.state_pointers:
            raise Unproved(f"{name} is declared twice, or hides another name")
        match node:
            case c_ast.Decl(storage=[], quals=[] | ["const"], type=c_ast.TypeDecl()):
                variable = self._variable(name, node.type, writable=not node.quals)
                if node.init:
                    self.frame.write((variable, 0), self.evaluator.value(node.init)[0])
            case c_ast.Decl(
                storage=[], quals=[], init=None, type=c_ast.ArrayDecl(dim=c_ast.Constant(), dim_quals=[])
            ):
                length = constant(self.evaluator.value(node.type.dim)[0])
                if not 0 < length <= self._most_rounds:
                    raise Unproved(f"{name} is empty, or longer than the program has signals")
                self._variable(name, node.type.type, length=length)
            case c_ast.Decl(
                storage=["static"],
                quals=["const"],
                type=c_ast.ArrayDecl(dim=c_ast.ID(name=attribute), dim_quals=[]),
                init=c_ast.InitList(exprs=entries),
            ) if attribute == f"{scope.name}_FLASH":
                table = self._variable(name, node.type.type, len(entries), writable=False, in_flash=True)
                for index, entry in enumerate(entries):
                    self.frame.write((table, index), self._literal(entry))
            case c_ast.Decl(
                storage=[],
                quals=["volatile"],
                type=c_ast.PtrDecl(quals=["const"]),
                init=c_ast.ID(name=source),
            ) if (
                source in scope.state_pointers and scope.type_name(node.type.type) == f"{scope.name}_state_t"
            ):
                scope.state_pointers.add(name)
            case _:
                raise Unproved(f"the declaration of {name} is not of a kind that qsdgen writes")

    def _variable(
        self,
        name: str,
        kind: c_ast.Node,
        length: int | None = None,
        writable: bool = True,
        in_flash: bool = False,
    ) -> Variable:
        variable = Variable(name, self.scope.type_name(kind), length, writable, in_flash)
        self.frame.processor.named(variable.type)
        self.scope.variables[name] = variable
        return variable

    def _literal(self, node: c_ast.Node) -> Value:
        match node:
            case c_ast.Constant() | c_ast.UnaryOp(op="-", expr=c_ast.Constant()):
                return self.evaluator.value(node)[0]
        raise Unproved("a table may hold only plain numbers")
