"""The sliver of Java and MVEL that BPMN files for jBPM use in conditions, scripts and timers."""

import re
from collections.abc import Mapping
from typing import Any

from simpleeval import EvalWithCompoundTypes, InvalidExpression

_STRING = r'"(?:\\.|[^"\\])*"'
_OPERATORS = {"&&": " and ", "||": " or ", "!": " not "}
_SET_VARIABLE = re.compile(r'kcontext\.setVariable\(\s*"(\w+)"\s*,(.*)\)', re.DOTALL)
_CONSTANTS = {"true": True, "false": False, "null": None}


class ProcessError(Exception):
    """What the engine would throw. The request that caused it gets a 500."""


def evaluate(expression: str, variables: Mapping[str, Any]) -> Any:
    """Evaluate `return a > 1 && !b;`, or the same without `return`."""
    source = expression.strip().removeprefix("return ").removesuffix(";")
    source = re.sub(rf"({_STRING}|\w+)\.equals\(({_STRING}|\w+)\)", r"(\1 == \2)", source)
    source = re.sub(rf"{_STRING}|&&|\|\||!(?!=)", lambda match: _OPERATORS.get(match[0], match[0]), source)
    try:
        return EvalWithCompoundTypes(names={**variables, **_CONSTANTS}, functions={}).eval(source.strip())
    except (InvalidExpression, SyntaxError, TypeError, ArithmeticError, LookupError) as error:
        raise ProcessError(f"cannot evaluate {expression.strip()}: {type(error).__name__}") from None


def execute(script: str, variables: Mapping[str, Any]) -> dict[str, Any]:
    """What statements of the form `kcontext.setVariable("name", expression);` set."""
    changes: dict[str, Any] = {}
    for statement in filter(None, map(str.strip, re.findall(rf"(?:{_STRING}|[^;])+", script))):
        if (assignment := _SET_VARIABLE.fullmatch(statement)) is None:
            raise ProcessError(f"this mock runs only kcontext.setVariable, not: {statement}")
        changes[assignment[1]] = evaluate(assignment[2], {**variables, **changes})
    return changes


def interpolate(text: str, variables: Mapping[str, Any]) -> str:
    """Fill in `#{expression}`."""
    return re.sub(r"#\{([^{}]*)\}", lambda match: java_text(evaluate(match[1], variables)), text)


def java_text(value: Any) -> str:
    """What `toString` gives, which is all that the audit log keeps of a value."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}={java_text(member)}" for key, member in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(java_text, value)) + "]"
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
