"""The participant that calls another company. An operator writes the real one in Ruby."""

import json
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from perpro._core.encoding import dump_exact
from perpro_engines.outsourcing import Outsourcing


async def outsourced(
    outsourcing: Outsourcing, name: str, fields: Mapping[str, Any], variables: Mapping[str, Any], wfid: str, fei: str
) -> dict[str, Any] | None:
    """The fields to add, read as Ruby would read them. None leaves the step to a person."""
    results = await outsourcing.run(name, _with_long_numbers(dict(fields)), variables, wfid, fei)
    return None if results is None else dict(json.loads(dump_exact(results)))


def _with_long_numbers(value: Any) -> Any:
    """The gateway hands Ruote a number that Ruby would round as text in an object."""
    match value:
        case {"perpro_decimal": {"text": str(text)}}:
            return Decimal(text)
        case dict():
            return {key: _with_long_numbers(member) for key, member in value.items()}
        case list():
            return [_with_long_numbers(member) for member in value]
    return value
