"""Evaluates arithmetic written as text, such as "2 * width + depth**2". It is parsed, and never executed."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

from dcto_torch.errors import InputError, suggestion

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# Each is a method of a tensor.
_OF_ONE = ("abs", "cos", "exp", "log", "log10", "sin", "sqrt", "tan", "tanh")
_OF_SEVERAL = {"min": "minimum", "max": "maximum"}
# Far longer than a formula that anyone types. It bounds the parser's time and depth.
_MOST_CHARACTERS = 2_000
_QUOTED = re.compile(r"`([^`]+)`")


@dataclass(frozen=True)
class Formula:
    """A function of one keyword tensor for each of its `names`. A name with spaces goes in backticks."""

    text: str
    names: tuple[str, ...]
    _tree: ast.expr
    _spelled: Mapping[str, str]

    @classmethod
    def parsed(cls, text: str, known: tuple[str, ...], what: str) -> "Formula":
        """Parses and checks a formula.

        `known` holds the names that it may use, and `what` says whose formula it is.
        """
        quoted = {name: f"_quoted_{j}_" for j, name in enumerate(_QUOTED.findall(text))}
        # A spreadsheet writes a power with a caret, which Python's grammar would bind too loosely.
        plain = " ".join(_QUOTED.sub(lambda found: quoted[found[1]], text).replace("^", "**").split())
        try:
            tree = ast.parse(plain if len(plain) <= _MOST_CHARACTERS else "(", mode="eval").body
            used = list(dict.fromkeys(_names_in(tree, what)))
        except (SyntaxError, RecursionError, MemoryError):
            raise InputError(
                f'{what} is not a formula such as "2 * width + depth^2". A name with spaces goes in '
                "backticks."
            ) from None
        written = {placeholder: name for name, placeholder in quoted.items()}
        spelled = {name: written.get(name, name) for name in used if name != "pi" or name in known}
        for name in (name for name in spelled.values() if name not in known):
            raise InputError(
                f'{what} uses "{name}", which is not a control, a design variable or an output. '
                f"{suggestion(name, known)}"
            )
        if not spelled:
            raise InputError(f"{what} uses no control, design variable or output.")
        return cls(text, tuple(dict.fromkeys(spelled.values())), tree, spelled)

    def __call__(self, /, **values: Any) -> Any:
        return self._value(self._tree, values)

    def _value(self, node: ast.expr, values: Mapping[str, Any]) -> Any:
        match node:
            case ast.Name(id=name) if name in self._spelled:
                return values[self._spelled[name]]
            case ast.BinOp(left=left, op=op, right=right):
                return _OPERATORS[type(op)](self._value(left, values), self._value(right, values))
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](self._value(operand, values))
            case ast.Call(func=ast.Name(id=name), args=arguments):
                each = [self._value(argument, values) for argument in arguments]
                if name in _OF_ONE:
                    return getattr(each[0], name)()
                return reduce(lambda a, b: getattr(a, _OF_SEVERAL[name])(b), each)
        return values[self.names[0]].new_tensor(node.value if isinstance(node, ast.Constant) else math.pi)


def _names_in(node: ast.expr, what: str) -> list[str]:
    """Lists the names that a formula uses, and refuses anything but arithmetic."""
    match node:
        case ast.Name(id=name):
            return [name]
        case ast.Constant(value=int(value) | float(value)) if abs(value) < 1e308:
            return []
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _names_in(left, what) + _names_in(right, what)
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _names_in(operand, what)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if (
            name in _OF_ONE and len(arguments) == 1
        ) or (name in _OF_SEVERAL and arguments):
            return [each for argument in arguments for each in _names_in(argument, what)]
    raise InputError(
        f'{what} holds "{ast.unparse(node)[:40]}". A formula takes numbers, names, + - * / ^, pi and '
        f"{', '.join([*_OF_ONE, *_OF_SEVERAL])}."
    )
