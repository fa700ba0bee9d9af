"""Variables on their way to and from Operaton. The type is always stated, and the engine deserialises nothing."""

import base64
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from perpro import InputError
from perpro._core.encoding import dump_exact
from perpro._core.errors import quote
from perpro_gateway.adapters.contract import Variables
from perpro_gateway.adapters.engine_http import Answer, EngineHttp
from perpro_gateway.adapters.json_values import java_length

Row = Mapping[str, Any]

# A variable hides a bean of its name, such as perpro's delegate. The counters decide when a loop is done.
RESERVED = re.compile(
    r"(?i:perpro.*)|execution|caseExecution|task|externalTask|authenticatedUserId|variableContext"
    r"|loopCounter|nrOf(?:Active|Completed)?Instances",
    re.DOTALL,
)
_LONG = range(-(1 << 63), 1 << 63)
_LONGEST_NAME, _LONGEST_TEXT = 255, 4_000
_DEEPEST = 200  # a report with some 250 levels could not be written
_JSON = "application/json"


def check_variables(variables: Variables) -> None:
    for name, value in variables.items():
        _check_name(name)
        if isinstance(value, str) and (java_length(value) > _LONGEST_TEXT or "\0" in value):
            raise InputError(
                f"{quote(name)} has over {_LONGEST_TEXT:,} characters or a NUL, which the engine cannot store as "
                "text: put it in an object or a list"
            )


async def shown(http: EngineHttp, row: Row) -> Any:
    """What is not JSON shows as its type. Bytes could hold a voucher in a form that nobody would recognise."""
    kind, value, about = row["type"], row["value"], row["valueInfo"] or {}
    is_json = kind == "Json" or _JSON in (about.get("mimeType"), about.get("serializationDataFormat"))
    if is_json and kind == "File":
        (answer := await http.send("GET", "history", "variable-instance", row["id"], "data")).expect(200)
        value = answer.text
    if is_json:
        with suppress(ValueError, RecursionError):  # an end must get on record, whatever the process has stored
            if _is_within(parsed := None if value is None else Answer(200, value).json(), _DEEPEST):
                return parsed
    elif kind == "Double" and not isinstance(value, str | None):
        return float(value)  # before version 19, Java writes 2e23 as 1.9999999999999998E23
    elif kind not in ("File", "Bytes", "Object", None):
        return value
    return f"[{about.get('objectTypeName') or kind or 'unreadable'}]"


def _check_name(name: str) -> None:
    if RESERVED.fullmatch(name):
        raise InputError(f"the name {quote(name)} has a meaning of its own in the engine: give your variable another")
    if java_length(name) > _LONGEST_NAME or "\0" in name:
        raise InputError(f"the name {quote(name)} has over {_LONGEST_NAME} characters or a NUL: choose another")


def typed(value: Any, *, has_spin: bool) -> Row:
    """The type is always stated, and is never Object. What no plain type holds exactly stays JSON."""
    match value:
        case None:
            return {"type": "Null", "value": None}
        case bool():
            return {"type": "Boolean", "value": value}
        case str():
            return {"type": "String", "value": value}
        case int() if value in _LONG:
            return {"type": "Long", "value": value}
        case float():
            return {"type": "Double", "value": value}
        case bytes():
            return {"type": "Bytes", "value": base64.b64encode(value).decode()}
    if has_spin:
        return {"type": "Json", "value": dump_exact(value)}
    about = {"filename": "value.json", "mimeType": _JSON, "encoding": "UTF-8"}
    return {"type": "File", "value": base64.b64encode(dump_exact(value).encode()).decode(), "valueInfo": about}


def _is_within(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return True
    members = value.values() if isinstance(value, dict) else value
    return levels > 0 and all(_is_within(member, levels - 1) for member in members)
