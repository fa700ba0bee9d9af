"""Giving an engine new keys while it runs. The caller holds the folder's lock.

1. The new keys are saved, and made known to the sidecars. Nothing uses them yet.
2. The card names them, the sealing key first.
3. Once the provider's subcontractors have the new signing key, the engine signs with it.

Each step can be repeated, so a replacement that is cut short is finished by running it again.
"""

import asyncio
import json
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from perpro import Credentials, GatewayClient, InputError, PerproError, SealingKey, SigningKey
from perpro._core.keys import same_key
from perpro._files.key_files import read_keys, read_private_keys
from perpro._files.text import read_text, replace_file, write_new
from perpro_cli.federation.layout import sidecar_of
from perpro_cli.organisation.folder import OrganisationFolder
from perpro_cli.provider.folder import TRUST_FILE, card_engine, engine_named, own_card, trust_of

_K = TypeVar("_K", SigningKey, SealingKey)
_Keys = Sequence[SigningKey | SealingKey]

_PATIENCE = 5  # seconds for a running sidecar to read its files
_MOST_KEYS = 16  # on a card


class EngineKeys:
    """An engine from before the card keeps its signing key, which other trust files may list."""

    def __init__(self, organisation: OrganisationFolder, engine: str) -> None:
        self._organisation, folder = organisation, organisation.path
        self.name = engine_named(engine, own_card(folder, trust := trust_of(folder)))
        self._gateway = organisation.card.gateway or ""
        card_engine(folder, trust, self.name)
        _, config = sidecar_of(folder, self.name)
        self._next = config.folder / "next-keys.jwks"
        self._private = _only(config.sealing_keys, "the sidecar's sealing_keys")
        self._public = _only(trust.engines[self.name].sealing_keys, f"the sealing_keys of {self.name} in {TRUST_FILE}")
        self._signing: tuple[Path, Path] | None = None
        """The files of the private key, and of the public ones."""
        if "@" in self.name and config.signer and config.signer.principal == self.name in trust.principals:
            listed = _only(map(Path, trust.principals[self.name].keys), f"the keys of {self.name} in {TRUST_FILE}")
            self._signing = _only([config.signer.key], "the sidecar's signer.key"), listed
        others = [path for name, one in trust.engines.items() if name != self.name for path in one.sealing_keys]
        own = [path.resolve() for path in (self._private, self._public, *(self._signing or ()))]
        if len(set(own)) < len(own) or set(own) & {path.resolve() for path in others}:
            raise InputError(f"a key file of {self.name} serves two purposes; replace its keys by hand")

    @property
    def signs(self) -> bool:
        return self._signing is not None

    def prepare(self) -> None:
        if not self._next.exists():
            on_card = self._organisation.card.engines[self.name]
            if max(len(on_card.sealing_keys), len(on_card.keys)) >= _MOST_KEYS:
                raise InputError(f"a card holds {_MOST_KEYS} keys of a kind for an engine; use --drop-old first")
            write_new(self._next, _key_set([SealingKey.generate(), SigningKey.generate()], private=True), private=True)
        sealing = self._new(SealingKey)
        self._write(self._private, _with(read_private_keys(self._private, SealingKey), sealing), private=True)
        self._write(self._public, _with(read_keys(self._public, SealingKey), sealing))
        if self._signing is not None:
            listed = read_keys(self._signing[1], SigningKey, may_be_empty=True)
            self._write(self._signing[1], _with(listed, self._new(SigningKey)))

    def await_sidecar(self) -> bool:
        """False if the gateway cannot say. Raises if it shows a sidecar that lacks the new key."""
        deadline, new = time.monotonic() + _PATIENCE, self._new(SealingKey)
        while (served := asyncio.run(self._served())) is not None:
            if any(same_key(new, key) for key in served):
                return True
            if time.monotonic() > deadline:
                raise InputError(
                    f"the new keys are saved, but the sidecar behind {self._gateway} does not have them, so the card "
                    "is as it was; if it runs from `perpro secrets`, apply those, and then run this again"
                )
            time.sleep(0.1)
        return False

    def put_on_card(self) -> None:
        self._write(self._public, _led_by(self._new(SealingKey), read_keys(self._public, SealingKey)))
        if self._signing is not None:
            self._write(self._signing[1], _led_by(self._new(SigningKey), read_keys(self._signing[1], SigningKey)))
        self._write_card()

    def finish(self) -> None:
        if self._signing is not None:
            self._write(self._signing[0], [self._new(SigningKey)], private=True)
        self._next.unlink()

    def check_settled(self) -> None:
        if self._next.exists():
            raise InputError(f"a replacement of the keys of {self.name} is not finished; run it without --drop-old")

    def drop_old(self) -> None:
        """The private key in use stays, wherever the lists have it."""
        self.check_settled()
        sealing = read_keys(self._public, SealingKey)[0]
        held = [key for key in read_private_keys(self._private, SealingKey) if same_key(key, sealing)]
        if not held:
            raise InputError(f"{self._private}: lacks the private half of the first key in {self._public}")
        if self._signing is not None:
            signer = read_private_keys(self._signing[0], SigningKey)[0]
            listed = read_keys(self._signing[1], SigningKey, may_be_empty=True)
            self._write(self._signing[1], [key for key in listed if same_key(key, signer)])
        self._write(self._public, [sealing])
        self._write_card()
        self._write(self._private, held, private=True)

    def _new(self, kind: type[_K]) -> _K:
        return read_private_keys(self._next, kind)[0]

    def _write_card(self) -> None:
        """A receipt key stays on the card when its sealing key is gone, so that old receipts still check."""
        folder, engines = self._organisation.path, self._organisation.card.engines
        engine = card_engine(folder, trust_of(folder), self.name)
        receipt_keys = {key.thumbprint: key for key in (*engines[self.name].receipt_keys, *engine.receipt_keys)}
        engine = replace(engine, receipt_keys=list(receipt_keys.values()))
        self._organisation.write_card(self._gateway, {**engines, self.name: engine})

    def _write(self, path: Path, keys: _Keys, *, private: bool = False) -> None:
        replace_file(path.resolve(), _key_set(keys, private=private), private=private)
        with suppress(OSError):  # which has a sidecar read its keys before its next answer
            (self._organisation.path / TRUST_FILE).touch()

    async def _served(self) -> list[SealingKey] | None:
        with suppress(PerproError):
            async with GatewayClient(self._gateway, Credentials("")) as gateway:
                return await gateway.sealing_keys(self.name)
        return None


def _only(paths: Iterable[Path], what: str) -> Path:
    """Any other form might be under a passphrase, or be read by other programs."""
    paths = list(paths)
    if len(paths) != 1 or not paths[0].is_file() or not read_text(paths[0]).lstrip().startswith("{"):
        raise InputError(f"{what} must be one file, with a JWK or a JWK set, for this command to replace the keys")
    return paths[0]


def _with(keys: _Keys, new: SigningKey | SealingKey) -> _Keys:
    return keys if any(same_key(key, new) for key in keys) else [*keys, new]


def _led_by(new: SigningKey | SealingKey, keys: _Keys) -> _Keys:
    return [new, *(key for key in keys if not same_key(key, new))]


def _key_set(keys: _Keys, *, private: bool) -> str:
    members = [key.to_jwk(private=private) for key in keys]
    return json.dumps(members[0] if len(members) == 1 else {"keys": members}, indent=2) + "\n"
