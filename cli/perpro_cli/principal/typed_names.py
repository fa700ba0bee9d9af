"""The names of organisations and members, as people type them."""

from perpro import InputError
from perpro._core.errors import quote
from perpro._core.names import composed
from perpro._files.rosters import check_local_name


def tidied_organisation(given: str) -> str:
    return given.strip().lower().removesuffix(".")


def member_name(given: str, organisation: str, why_that_one: str) -> str:
    """The whole name. `why_that_one` ends the error for a name in another organisation."""
    local, at, named = composed(given.strip()).partition("@")
    if at and named.lower() != organisation:
        raise InputError(f"{quote(given)} is not a name in @{organisation}, {why_that_one}")
    return f"{check_local_name(local)}@{organisation}"
