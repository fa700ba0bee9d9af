"""The engines' sidecars, by engine."""

from collections.abc import Mapping

from perpro import SidecarClient
from perpro_gateway.problems import not_found


class Sidecars:
    def __init__(self, clients: Mapping[str, SidecarClient]) -> None:
        self._clients = clients

    @property
    def engines(self) -> list[str]:
        return list(self._clients)

    def of(self, engine: str) -> SidecarClient:
        if engine not in self._clients:
            raise not_found("engine")
        return self._clients[engine]

    def to_ask(self, *engines: str) -> SidecarClient:
        """The sidecar of the first known engine. With none known, any sidecar can give the denial."""
        return self._clients[next(engine for engine in (*engines, *self._clients) if engine in self._clients)]
