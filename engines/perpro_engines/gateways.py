"""Which gateway serves an engine, and what proves our name there.

The key file and the pinned cards are read for each call, so a change to them needs no restart.
"""

from pathlib import Path

import structlog
from pydantic import ConfigDict

from perpro import Credentials, GatewayClient, InputError, SigningKey, load_signing_key
from perpro._core.errors import quote
from perpro._core.organisations import organisation_of
from perpro._files.cards import load_card
from perpro._files.settings import FilePath, Table, read_settings

_log = structlog.get_logger()


class _Trust(Table):
    """As much of a trust file as says where engines are."""

    model_config = ConfigDict(extra="ignore")

    engines: dict[str, object] = {}
    connected: list[FilePath] = []


class Gateways:
    def __init__(self, own_url: str | None, own: Credentials, key_file: Path | None, trust: Path | None) -> None:
        self._own_url, self._own, self._key_file, self._trust = own_url, own, key_file, trust
        self._key = None if key_file is None else _private_key(key_file)
        self._clients: dict[tuple[str, str | None], GatewayClient] = {}

    def client_for(self, engine: str) -> GatewayClient:
        """The same client, until the key or the gateway's address changes."""
        key = self._current_key()
        url = self._pinned_url(engine) or self._home_url(engine)
        if (known := (url, key.thumbprint if key else None)) not in self._clients:
            credentials = self._own if key is None else Credentials(self._own.principal, key=key)
            self._clients[known] = GatewayClient(url, credentials)
        return self._clients[known]

    async def aclose(self) -> None:
        for client in self._clients.values():
            await client.close()

    def _current_key(self) -> SigningKey | None:
        try:
            self._key = None if self._key_file is None else _private_key(self._key_file)
        except InputError as error:  # it may be half written
            _log.warning("the key file cannot be used, so the key from before stays", detail=str(error))
        return self._key

    def _pinned_url(self, engine: str) -> str | None:
        if self._key is None or self._trust is None:
            return None
        if engine in (trust := read_settings(self._trust, _Trust)).engines:
            return None
        cards = [card for card in map(load_card, trust.connected) if engine in card.engines]
        if len(cards) > 1:
            raise InputError(f"both {cards[0].name} and {cards[1].name} claim the engine {quote(engine)}")
        return cards[0].gateway if cards else None

    def _home_url(self, engine: str) -> str:
        ours, theirs = organisation_of(self._own.principal), organisation_of(engine)
        if self._own_url is None or (ours and theirs and ours != theirs):
            raise InputError(
                f"no gateway is known for the engine {quote(engine)}; "
                "set key_file and trust under [outsourcing], and run `perpro org connect` with its provider's card"
            )
        return self._own_url


def _private_key(path: Path) -> SigningKey:
    if not (key := load_signing_key(path)).is_private:
        raise InputError(f"{path}: holds a public key, and the private key is needed here")
    return key
