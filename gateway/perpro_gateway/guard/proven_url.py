"""Which spelling of a request's URL goes into its receipt."""

from contextlib import suppress
from urllib.parse import unquote_to_bytes

from perpro import InputError
from perpro._core import proofs
from perpro._core.statements import Statement


def with_proven_url(sent: dict[str, str]) -> dict[str, str]:
    """A proxy may respell a path, as nginx turns %40 into @. The caller checks the receipt by their own spelling."""
    if "proof" not in sent:
        return sent
    with suppress(InputError, UnicodeError):
        url = Statement.parse(sent["proof"], proofs.TYP).text("htu")
        if not {"?", "#"} & set(url) and _segments(url) == _segments(sent["url"]):
            return sent | {"url": url}
    return sent


def _segments(url: str) -> list[bytes]:
    return [unquote_to_bytes(segment) for segment in url.split("/")]
