"""JSON as KIE Server reads it into Java objects, faults included, and those objects as Java prints them."""

import json
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_OPEN_MAP, _CLOSE_MAP, _OPEN_LIST, _CLOSE_LIST = (object() for _ in range(4))


class Date(dict[str, int]):
    """A java.util.Date. Like `LocalDate`, it has the shape in which the server writes it."""

    def __init__(self, milliseconds: int) -> None:
        super().__init__({"java.util.Date": milliseconds})

    def __str__(self) -> str:
        return (_EPOCH + timedelta(milliseconds=self["java.util.Date"])).strftime("%a %b %d %H:%M:%S UTC %Y")


class LocalDate(list[int]):
    def __init__(self, text: str) -> None:
        super().__init__(date.fromisoformat(text).timetuple()[:3])

    def __str__(self) -> str:
        return date(*self).isoformat()


class LocalDateTime(list[int]):
    def __init__(self, text: str) -> None:
        parts = datetime.fromisoformat(text).timetuple()
        super().__init__(parts[: 6 if parts.tm_sec else 5])

    def __str__(self) -> str:
        return f"{date(*self[:3])}T{':'.join(f'{part:02}' for part in self[3:])}"


class _Key(str):
    __slots__ = ()


class _Members(list[tuple[str, Any]]):
    pass


def _date(value: Any) -> Date:
    if isinstance(value, str):
        moment = datetime.fromisoformat(value)
        value = (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(milliseconds=1)
    return Date(int(value))


_CLASSES: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("Date", "java.util.Date"), _date),
    **dict.fromkeys(("LocalDate", "java.time.LocalDate"), LocalDate),
    **dict.fromkeys(("LocalDateTime", "java.time.LocalDateTime"), LocalDateTime),
    **dict.fromkeys(("java.lang.Integer", "java.lang.Long"), int),
    **dict.fromkeys(("java.lang.Float", "java.lang.Double"), float),
    "java.math.BigDecimal": Decimal,
}
_MAPS = ("java.util.HashMap", "java.util.LinkedHashMap")


def read(data: bytes, *, as_map: bool) -> Any:
    """Raises `ValueError` where the server cannot unmarshal. `as_map` takes the outermost keys as they are."""
    tokens = _tokens(json.loads(data, object_pairs_hook=_Members, parse_float=Decimal))
    try:
        return (_map if as_map else _value)(next(tokens), tokens)
    except (StopIteration, TypeError, ArithmeticError) as error:
        raise ValueError(error) from None


def _tokens(value: Any) -> Iterator[Any]:
    if isinstance(value, _Members):
        yield _OPEN_MAP
        for key, member in value:
            yield _Key(key)
            yield from _tokens(member)
        yield _CLOSE_MAP
    elif isinstance(value, list):
        yield _OPEN_LIST
        for member in value:
            yield from _tokens(member)
        yield _CLOSE_LIST
    else:
        yield value


def _value(token: Any, tokens: Iterator[Any]) -> Any:
    if token is _OPEN_LIST:
        return [_value(member, tokens) for member in iter(tokens.__next__, _CLOSE_LIST)]
    if token is _CLOSE_LIST or token is _CLOSE_MAP:
        raise ValueError("the reader has lost its place")
    if token is not _OPEN_MAP:
        return float(token) if isinstance(token, Decimal) else token
    key = next(tokens)
    if key in _MAPS or key in _CLASSES:
        value = _map(next(tokens), tokens) if key in _MAPS else _CLASSES[key](next(tokens))
        next(tokens)  # taken for the closing brace. If it is a second key, the reader has lost its place
        return value
    return _members(key, tokens)


def _map(token: Any, tokens: Iterator[Any]) -> dict[str, Any]:
    if token is not _OPEN_MAP:
        raise ValueError("not an object")
    return _members(next(tokens), tokens)


def _members(key: Any, tokens: Iterator[Any]) -> dict[str, Any]:
    members = {}
    while isinstance(key, _Key):
        members[str(key)] = _value(next(tokens), tokens)
        key = next(tokens)
    return members


def converted(text: str, declared: str) -> Any:
    """What a text result becomes in a variable of this type. The real engine runs XStream for the other types."""
    kind = declared.rpartition(".")[2]
    if kind in ("String", "Object"):
        return text
    if kind == "Boolean":
        return text.lower() == "true"
    if kind not in ("Integer", "Float", "Date", "LocalDate", "LocalDateTime"):
        raise ValueError("this mock has no XStream")
    return _CLASSES.get(kind, _CLASSES.get(f"java.lang.{kind}", str))(text)


def java_text(value: Any) -> str:
    """What `toString` gives, which is all that the audit log keeps of a value."""
    match value:
        case Date() | LocalDate() | LocalDateTime():
            return str(value)
        case dict():
            return "{" + ", ".join(f"{key}={java_text(member)}" for key, member in value.items()) + "}"
        case list():
            return "[" + ", ".join(map(java_text, value)) + "]"
        case float() if value and not 1e-3 <= abs(value) < 1e7:
            digits, exponent = f"{Decimal(repr(value)).normalize():E}".split("E")
            return f"{digits if '.' in digits else digits + '.0'}E{int(exponent)}"
        case bool() | None:
            return json.dumps(value)
    return str(value)
