"""Evaluates C expressions on symbolic values. Whatever is not handled here is refused."""

from pycparser import c_ast

from qsdgen.kernel.csource.contracts import CONTRACTS
from qsdgen.kernel.csource.frame import Frame, Place, Variable, constant, number
from qsdgen.kernel.csource.integers import Integer
from qsdgen.kernel.csource.outline import Helper
from qsdgen.kernel.csource.tokens import Unproved
from qsdgen.kernel.csource.values import (
    NEVER,
    Condition,
    Mark,
    Status,
    Sum,
    Value,
    add,
    at_least,
    at_most,
    combination,
    multiply,
)

Typed = tuple[Value, Integer]


def unknown_syntax(node: c_ast.Node) -> Unproved:
    """The refusal of a node."""
    what = f"the operator {node.op.removeprefix('p')}" if hasattr(node, "op") else type(node).__name__
    return Unproved(f"{what} is not part of the C that qsdgen reads, or not in this place")


class Scope:
    """What each name means inside one function."""

    def __init__(self, name: str, typedefs: dict[str, str], helpers: dict[str, Helper]) -> None:
        self.name, self.typedefs, self.helpers = name, typedefs, helpers
        self.constants: dict[str, int] = {}
        """The macros for the status bits, each an unsigned int."""
        self.variables: dict[str, Variable] = {}
        self.state_pointers = {f"{name}_state"}
        self.members: dict[str, Variable] = {}

    def type_name(self, node: c_ast.Node) -> str:
        """The type in a declaration or a cast, with the header's typedefs resolved."""
        match node:
            case c_ast.TypeDecl(type=c_ast.IdentifierType(names=words)):
                return self.typedefs.get(" ".join(words), " ".join(words))
        raise unknown_syntax(node)


class Evaluator:
    """C leaves open the order in which an expression's parts run, so that order must not matter.

    The only side effects in an expression are a helper's writes through pointers. So within one statement,
    a variable that is passed by pointer may not be used again.
    """

    def __init__(self, frame: Frame, scope: Scope) -> None:
        self.frame, self.scope, self.processor = frame, scope, frame.processor
        self._used: set[Variable] = set()
        self._lent: set[Variable] = set()
        self.unreadable: set[Variable] = set()
        """Arrays whose contents may have been overwritten."""

    def begin_statement(self) -> None:
        """Forget the uses of the statement before."""
        self._used.clear()
        self._lent.clear()

    def variable(self, node: c_ast.Node) -> Variable:
        """The variable or the member of the state that a node names."""
        match node:
            case c_ast.ID(name=name):
                found = self.scope.variables.get(name)
            case c_ast.StructRef(name=c_ast.ID(name=pointer), type="->", field=c_ast.ID(name=name)):
                found = self.scope.members.get(name) if pointer in self.scope.state_pointers else None
            case _:
                raise unknown_syntax(node)
        if found is None:
            raise Unproved(f"{name} is not a variable here")
        if found in self._lent:
            raise Unproved(f"{name} is used in the same statement that changes it through a pointer")
        if found in self.unreadable:
            raise Unproved(f"{name} is read after a command is written, and the two may be one array")
        self._used.add(found)
        return found

    def place(self, node: c_ast.Node) -> Place:
        """Where a variable, or an element of an array in RAM, lies."""
        if not isinstance(node, c_ast.ArrayRef):
            variable = self.variable(node)
            if variable.length is not None:
                raise Unproved(f"the array {variable.name} is used as a number")
            return variable, 0
        variable, index = self.variable(node.name), self.value(node.subscript)[0]
        if variable.length is None or variable.in_flash:
            raise Unproved(f"{variable.name} is not an array in RAM")
        if variable.position is not None:
            if index != variable.position:
                raise Unproved(f"the ring {variable.name} is used elsewhere than at its position")
            return variable, 0
        if not 0 <= constant(index) < variable.length:
            raise Unproved(f"{variable.name} has no element {constant(index)}")
        return variable, constant(index)

    def value(self, node: c_ast.Node) -> Typed:
        """The value of an expression, and its type."""
        match node:
            case c_ast.Constant(value=text):
                literal, kind = self.processor.constant(text)
                return Sum(literal), kind
            case c_ast.ID(name=name) if name in self.scope.constants:
                return Sum(self.scope.constants[name]), self.processor.named("unsigned int")
            case c_ast.ID() | c_ast.StructRef() | c_ast.ArrayRef():
                place = self.place(node)
                return self.frame.read(place), self.processor.named(place[0].type)
            case c_ast.UnaryOp(op="-"):
                operand = self.value(node.expr)
                return self.arithmetic("-", (Sum(0), operand[1]), operand)
            case c_ast.BinaryOp(op="+" | "-" | "*" | "|"):
                return self.arithmetic(node.op, self.value(node.left), self.value(node.right))
            case c_ast.Cast(to_type=c_ast.Typename(quals=[])):
                value = self.value(node.expr)[0]
                kind = self.processor.named(self.scope.type_name(node.to_type.type))
                self.frame.require_fit(value, kind)
                return value, kind
            case c_ast.TernaryOp(iftrue=c_ast.ID() | c_ast.Constant(), iffalse=c_ast.Constant(value="0U")):
                condition, (bits, kind) = self.condition(node.cond), self.value(node.iftrue)
                unsigned = self.processor.named("unsigned int")
                return Status.of(bits, condition), self.processor.common(kind, unsigned)
            case c_ast.FuncCall():
                result, helper = self.call(node)
                if result is None:
                    raise Unproved(f"{helper.name} has no result")
                return result, self.processor.named(helper.result)
        raise unknown_syntax(node)

    def _converted(self, left: Typed, right: Typed) -> Integer:
        """The type in which C combines two values. It must hold both."""
        kind = self.processor.common(left[1], right[1])
        self.frame.require_fit(left[0], kind)
        self.frame.require_fit(right[0], kind)
        return kind

    def arithmetic(self, operator: str, left: Typed, right: Typed) -> Typed:
        """One of + - * and |."""
        kind = self._converted(left, right)
        if operator == "|":
            return Status.of(left[0]) | Status.of(right[0]), kind
        first, second = number(left[0]), number(right[0])
        if operator == "*":
            result = multiply(first, second)
        else:
            result = add(first, second) if operator == "+" else combination([(1, first), (-1, second)])
        self.frame.require_fit(result, kind)
        return result, kind

    def condition(self, node: c_ast.Node) -> Condition:
        """When a comparison with a constant is true."""
        match node:
            case c_ast.FuncCall(name=c_ast.ID(name=name), args=c_ast.ExprList(exprs=[test])) if (
                name == f"{self.scope.name}_RARELY"
            ):
                return self.condition(test)
            case c_ast.BinaryOp(op="!=", right=c_ast.Constant(value="0U")):
                mark = self.value(node.left)[0]
                if isinstance(mark, Mark) or mark == Sum(0):
                    return mark.condition if isinstance(mark, Mark) else NEVER
            case c_ast.BinaryOp(op="<" | "<=" | ">" | ">="):
                left, right = self.value(node.left), self.value(node.right)
                self._converted(left, right)
                subject, limit, strict = number(left[0]), constant(right[0]), "=" not in node.op
                self.frame.sums_used.append((subject, self.frame.line))
                if ">" in node.op:
                    return at_least(subject, limit + strict)
                return at_most(subject, limit - strict)
        raise Unproved("this condition is not one of the program's clamps")

    def call(self, node: c_ast.FuncCall) -> tuple[Sum | None, Helper]:
        """Apply a helper's contract."""
        if not isinstance(node.name, c_ast.ID):
            raise unknown_syntax(node.name)
        helper = self.scope.helpers.get(node.name.name)
        if helper is None:
            raise Unproved(f"{node.name.name} is not a helper that is declared above this line")
        given = node.args.exprs if node.args else []
        if len(given) != len(helper.parameters):
            raise Unproved(f"{helper.name} takes {len(helper.parameters)} arguments")
        arguments = [self._argument(*pair) for pair in zip(given, helper.parameters, strict=True)]
        return CONTRACTS[helper.contract](self.frame, helper, *arguments), helper

    def _argument(self, node: c_ast.Node, parameter: str) -> Sum | Place:
        if not parameter.endswith(("*", "[]")):
            value = number(self.value(node)[0])
            self.frame.require_fit(value, self.processor.named(parameter))
            return value
        used_before = set(self._used)
        is_address = isinstance(node, c_ast.UnaryOp) and node.op == "&"
        variable, index = self.place(node.expr) if is_address else (self.variable(node), 0)
        is_array = variable.length is not None
        if parameter != variable.type + ("[]" if is_array else "*") or variable.position is not None:
            raise Unproved(f"{variable.name} is passed where the helper takes {parameter}")
        if not is_array:
            if not is_address or not variable.writable or variable in used_before:
                raise Unproved(f"{variable.name} cannot be changed through a pointer here")
            self._lent.add(variable)
        return variable, index
