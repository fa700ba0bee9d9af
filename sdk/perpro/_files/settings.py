"""TOML files, checked against a model. Every fault is reported with its file and key."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import rtoml
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo

from perpro._core.claims import MAX_NAME_LENGTH, is_name
from perpro._core.durations import parse_duration
from perpro._core.errors import InputError, quote
from perpro._files.text import StrPath, read_text


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Document(Table):
    """A whole file. One that names no version has version 1."""

    version: Literal[1] = 1


_T = TypeVar("_T", bound=Table)


def folder_of(info: ValidationInfo) -> Path:
    """The folder of the file being read."""
    return info.context if isinstance(info.context, Path) else Path()


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    return Path(_text_beside_the_file(str(path), info))


def _text_beside_the_file(path: str, info: ValidationInfo) -> str:
    if "\0" in path:
        raise InputError("a path cannot hold a NUL character")
    return path if path.startswith("/") else f"{folder_of(info)}/{path}"


def _seconds(value: object) -> int:
    if not isinstance(value, str):
        raise InputError('write a duration with its unit, in quotes: "30s", "2h" or "14d"')
    return parse_duration(value)


def _name(value: str) -> str:
    if not is_name(value):
        raise InputError(f"a name is printable text of 1 to {MAX_NAME_LENGTH} characters")
    return value


def _from_environment(value: object) -> object:
    if not isinstance(value, str) or not value.startswith("env:"):
        return value
    if not (found := os.environ.get(name := value.removeprefix("env:"), "").strip()):
        raise InputError(f"the environment variable {quote(name)} is not set")
    return found


FromEnvironment = BeforeValidator(_from_environment)
FilePath = Annotated[Path, AfterValidator(_beside_the_file)]
PlainPath = Annotated[str, AfterValidator(_text_beside_the_file)]
"""For where there may be 100,000, which pathlib would take seconds over."""
Seconds = Annotated[int, BeforeValidator(_seconds)]
Name = Annotated[str, AfterValidator(_name)]
VoucherSize = Annotated[int, Field(ge=1_024, le=1 << 19)]


def read_settings(path: StrPath, model: type[_T]) -> _T:
    try:
        members = rtoml.loads(read_text(path))  # a tenth of tomllib's time, which a large trust file needs
    except rtoml.TomlParsingError as error:
        raise InputError(f"{path}: is not TOML: {error}") from None
    return check_settings(members, model, path)


def check_settings(members: dict[str, Any], model: type[_T], path: StrPath) -> _T:
    try:
        return model.model_validate(members, context=Path(path).absolute().parent)
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {fault}" for fault in describe_faults(error))) from None


def describe_faults(error: ValidationError) -> list[str]:
    """Each fault as "key: cause". The offending value is left out, since it may be a secret."""
    causes = {
        "missing": "is missing",
        "extra_forbidden": "is not a known key",
        "unexpected_keyword_argument": "is not a known key",
        "tuple_type": "must be a list",
        "dataclass_type": "must be a table",
    }
    faults = []
    for fault in error.errors(include_input=False, include_url=False):
        parts = (str(part) for part in fault["loc"] if part != "[key]")
        place = ".".join(part if is_name(part) else quote(part) for part in parts)
        cause = causes.get(fault["type"], fault["msg"].removeprefix("Value error, "))
        if fault["loc"] == ("version",):
            cause = "this perpro reads version 1 only; upgrade it"
        faults.append(f"{place}: {cause}" if place else cause)
    return faults
