"""The base URL of a gateway or an engine."""

from yarl import URL

from perpro._core.errors import InputError


def check_url(text: str) -> str:
    """An HTTP base URL, without its trailing slash."""
    try:
        url = URL(text)
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https") or not url.host or url.user or url.query_string or url.fragment:
        raise InputError("write a URL like http://127.0.0.1:8080, with no password and no query in it")
    return str(url).rstrip("/")
