"""Formulas in a case file. They are walked as syntax trees, and never run as Python."""

import ast
import math
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from ..exceptions import InputError
from ..spelling import nearest

LONGEST, DEEPEST = 2000, 60
CONSTANTS = {"pi": math.pi, "e": math.e}
_OF_ONE = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log")
FUNCTIONS = dict.fromkeys((*_OF_ONE, "sqrt", "abs", "radians"), 1)
FUNCTIONS |= {"atan2": 2, "min": 2, "max": 2, "at_start": 1}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}
_COMPARISONS: dict[type, str] = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_ON_NUMBERS: dict[str, Callable[..., float]] = {"abs": abs, "min": min, "max": max}
_ON_NUMBERS |= {name: getattr(operator, name) for name in _COMPARISONS.values()}


@dataclass(frozen=True)
class Algebra:
    """What a formula is evaluated in, such as UFL or NumPy.

    ``functions`` also holds the comparisons "lt", "le", "gt" and "ge", which give 1 or 0.
    """

    functions: Mapping[str, Callable[..., object]]
    number: Callable[[float], object] = float


@dataclass(frozen=True)
class Expression:
    """A checked formula, with the ``variables`` and the ``sensors`` that it reads."""

    text: str
    tree: ast.expr
    variables: frozenset[str]
    sensors: frozenset[str]

    def evaluate(
        self, symbols: Mapping[str, object], algebra: Algebra, at_start: Mapping[str, float]
    ) -> Any:
        """The value, which is a float if no variable enters it."""
        if missing := self.variables - set(symbols):
            raise InputError(f"{self.text!r} uses {min(missing)}, which this mesh does not have.")

        def apply(on_numbers: Callable[..., float], on_fields: Any, *values: Any) -> Any:
            if all(isinstance(value, float) for value in values):
                if not math.isfinite(result := float(on_numbers(*values))):
                    raise OverflowError
                return result
            return on_fields(*(algebra.number(v) if isinstance(v, float) else v for v in values))

        def call(name: str, *values: Any) -> Any:
            on_numbers = _ON_NUMBERS.get(name) or getattr(math, name)
            return apply(on_numbers, algebra.functions.get(name), *values)

        def walk(node: Any) -> Any:
            match node:
                case ast.Constant(value=int(value) | float(value)):
                    return call("abs", float(value))
                case ast.Name(id=name):
                    return CONSTANTS.get(name) or symbols[name]
                case ast.BinOp(op=ast.Pow()):
                    base, power = walk(node.left), walk(node.right)
                    # As a literal, a whole power keeps a polynomial a polynomial.
                    if (
                        isinstance(power, float)
                        and power in range(1, 9)
                        and type(base) is not float
                    ):
                        return base ** int(power)
                    return apply(math.pow, operator.pow, base, power)
                case ast.BinOp(op=op):
                    return apply(*[_ARITHMETIC[type(op)]] * 2, walk(node.left), walk(node.right))
                case ast.UnaryOp(op=op):
                    return apply(*[_ARITHMETIC[type(op)]] * 2, walk(node.operand))
                case ast.Compare():
                    sides, result = [walk(each) for each in (node.left, *node.comparators)], 1.0
                    for comparison, *pair in zip(node.ops, sides, sides[1:]):
                        holds = call(_COMPARISONS[type(comparison)], *pair)
                        result = apply(operator.mul, operator.mul, result, holds)
                    return result
                case ast.Call(func=ast.Name(id="at_start"), args=[ast.Constant(value=str(name))]):
                    return float(at_start[name])
            return call(node.func.id, *map(walk, node.args))

        try:
            return walk(self.tree)
        except (ArithmeticError, ValueError):
            raise InputError(f"{self.text!r} has no finite value.") from None


def _operands(node: ast.AST, variables: Collection[str]) -> list[ast.expr]:
    """The parts of a node that is allowed."""
    match node:
        case ast.Constant(value=value) if type(value) in (int, float):
            return []
        case ast.Name(id=name) if name in variables or name in CONSTANTS:
            return []
        case ast.Name(id=name):
            raise InputError(f"{name!r} is unknown. {nearest(name, [*variables, *CONSTANTS])}")
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("write a power as **, not as ^.")
        case ast.BinOp() if type(node.op) in _ARITHMETIC:
            return [node.left, node.right]
        case ast.UnaryOp() if type(node.op) in _ARITHMETIC:
            return [node.operand]
        case ast.Compare() if all(type(each) in _COMPARISONS for each in node.ops):
            return [node.left, *node.comparators]
        case ast.Call(func=ast.Name(id="at_start")):
            if node.keywords or [type(getattr(each, "value", 0)) for each in node.args] != [str]:
                raise InputError("at_start takes the name of a sensor, in quotation marks.")
            return []
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            if name not in FUNCTIONS:
                raise InputError(f"there is no function {name!r}. {nearest(name, FUNCTIONS)}")
            if len(node.args) != FUNCTIONS[name]:
                raise InputError(f"{name} takes {FUNCTIONS[name]} argument(s).")
            return node.args
        case ast.Tuple():
            raise InputError("the decimal mark is a point, not a comma.")
    raise InputError(
        f"{ast.unparse(node)!r} is not allowed. A formula has numbers, variables, + - * / **, "
        "comparisons and mathematical functions."
    )


def parse(given: object, variables: Collection[str]) -> Expression:
    """Check a number, or a formula in these variables."""
    if type(given) not in (int, float, str):
        raise InputError("expected a number, or a formula in quotation marks.")
    text = " ".join(str(given).replace("\u2212", "-").split())
    if len(text) > LONGEST:
        raise InputError(f"a formula has at most {LONGEST} characters, not {len(text)}.")
    try:
        tree = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"{text[:80]!r} is no formula. Check its brackets and signs.") from None
    nodes, level = [], [tree]
    for _ in range(DEEPEST):
        nodes += level
        level = [part for node in level for part in _operands(node, variables)]
    if level:
        raise InputError(f"a formula has at most {DEEPEST} operations inside one another.")
    names = {node.id for node in nodes if isinstance(node, ast.Name)} - set(CONSTANTS)
    texts = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
    sensors = {each for each in texts if isinstance(each, str)}
    expression = Expression(text, tree, frozenset(names), frozenset(sensors))
    if not names and not sensors:
        expression.evaluate({}, Algebra({}), {})
    return expression
