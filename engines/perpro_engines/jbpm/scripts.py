"""The sliver of Java and MVEL that BPMN files for jBPM use in conditions, scripts and timers."""

import re
from collections.abc import Mapping
from typing import Any

from simpleeval import EvalWithCompoundTypes, InvalidExpression

from perpro_engines.jbpm.java import java_text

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


def fill_in(text: str, variables: Mapping[str, Any]) -> str:
    """As jBPM does to every text parameter of a work item, wherever it came from. What fails stays as it is."""

    def value_of(found: re.Match[str]) -> str:
        try:
            return "" if (value := evaluate(found[1], variables)) is None else java_text(value)
        except ProcessError:
            return found[0]

    return re.sub(r"#\{([^}]+)\}", value_of, text)
