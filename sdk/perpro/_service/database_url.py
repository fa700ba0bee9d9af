"""The one setting that chooses a service's database."""

from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, ValidationInfo

from perpro._core.errors import InputError
from perpro._files.settings import FromEnvironment, folder_of

SQLITE = "sqlite:///"
POSTGRES = ("postgresql://", "postgres://")
UNREADABLE = "the URL cannot be read; percent-encode any odd character in it"


def _database_url(url: str, info: ValidationInfo) -> str:
    if url.startswith(POSTGRES):
        try:
            parts = urlsplit(url)
            _ = "," in parts.netloc or parts.port  # it raises unless it is a number; libpq allows a list of hosts
        except ValueError:
            parts = None
        # An unescaped / or ? in a password makes the rest of it pass for a path, which messages show.
        if parts is None or "@" in parts.path + parts.query + parts.fragment or parts.netloc.count("@") > 1:
            raise InputError(UNREADABLE)
        return url
    if not url.startswith(SQLITE) or url == SQLITE:
        raise InputError(f'write "{SQLITE}FILE" or "postgresql://USER@HOST/DATABASE"')
    return f"{SQLITE}{folder_of(info) / url.removeprefix(SQLITE)}"


DatabaseUrl = Annotated[str, AfterValidator(_database_url), FromEnvironment]
