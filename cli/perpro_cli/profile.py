"""A principal's folder: their name, key and secret, and where their gateway is."""

import asyncio
import functools
import os
import sys
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self, TypeVar

import typer
from pydantic import AfterValidator, Field

from perpro import Credentials, GatewayClient, InputError, SealingKey, SigningKey, load_sealing_key
from perpro._clients.transport import check_url
from perpro._files.key_files import read_private_keys
from perpro._files.settings import Document, FilePath, Name, PrincipalName, read_settings
from perpro._files.text import is_there, read_secret, respelt

_T = TypeVar("_T")

PROFILE_FILE = "principal.toml"

As = Annotated[
    Path,
    typer.Option("--as", envvar="PERPRO_AS", metavar="DIR", help="Your principal folder, such as principals/manager."),
]


class ProfileFile(Document):
    name: PrincipalName
    key: FilePath = Field(default=Path("key.jwk"), validate_default=True)
    secret: FilePath = Field(default=Path("secret"), validate_default=True)
    access_token: FilePath | None = None
    gateway: Annotated[str, AfterValidator(check_url)] | None = None
    sealing_keys: dict[Name, FilePath] = {}


@dataclass(frozen=True, slots=True)
class Profile:
    _path: Path
    _file: ProfileFile

    @classmethod
    def load(cls, folder: Path) -> Self:
        path = Path(respelt(folder / PROFILE_FILE))
        if not path.exists():
            raise InputError(f"{folder}: is not a principal's folder, as it has no {PROFILE_FILE}; see `perpro enrol`")
        file = read_settings(path, ProfileFile)
        if url := os.environ.get("PERPRO_GATEWAY"):
            file = file.model_copy(update={"gateway": url})
        return cls(path, file)

    @property
    def name(self) -> str:
        return self._file.name

    def key(self) -> SigningKey:
        return _unlocked(self._file.key)

    def client(self, key: SigningKey | None = None) -> GatewayClient:
        if self._file.gateway is None:
            raise InputError(f'{self._path}: names no gateway; add a line like gateway = "http://127.0.0.1:8080"')
        return GatewayClient(self._file.gateway, self._credentials(key))

    def _credentials(self, key: SigningKey | None) -> Credentials:
        if self._file.access_token is not None:
            return Credentials(self.name, access_token=read_secret(self._file.access_token))
        if key is not None or is_there(self._file.key):
            return Credentials(self.name, key=key or self.key())
        return Credentials(self.name, read_secret(self._file.secret))

    def call(self, work: Callable[[GatewayClient], Awaitable[_T]]) -> _T:
        """Do `work` with a client, from a command that is not itself asynchronous."""

        async def with_client() -> _T:
            async with self.client() as gateway:
                return await work(gateway)

        return asyncio.run(with_client())

    async def sealing_key(self, engine: str, given: Path | None = None) -> SealingKey:
        """A key on disk comes first: it works offline, and no gateway can swap it."""
        if path := given or self._file.sealing_keys.get(engine):
            return load_sealing_key(path)
        if self._file.gateway is None:
            raise InputError(f"{self._path}: names no sealing key for {engine} and no gateway; pass --sealing-key")
        async with self.client() as gateway:
            return (await gateway.sealing_keys(engine))[0]


def _unlocked(path: Path) -> SigningKey:
    """At a terminal, a passphrase is asked for, once in a run."""
    return read_private_keys(path, SigningKey, _ask if sys.stdin.isatty() else None)[0]


@functools.cache
def _ask(path: str) -> str:
    return str(typer.prompt(f"Passphrase for {path}", hide_input=True, err=True))
