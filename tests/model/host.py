"""An honest provider with a card, one engine, a real sidecar and a real gateway. Each run gets a new one."""

import itertools
import os
import shutil
import socket
import time

import rtoml

import perpro
from perpro._core.organisations import OrganisationKey
from perpro._files.cards import CardEngine, sign_card
from perpro_gateway.config import GatewayConfig
from perpro_gateway.runtime.server import run_gateway
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.runtime.server import run_sidecar
from tests.federation import Federation, eventually, replace_key
from tests.raw_sidecar import RawSidecarClient

HOST = "printco.example"
PRINT = f"print@{HOST}"
WORKFLOWS = ("flyers", "posters")
ACTIONS = ("get", "start")

_MANY = {"failures_per_minute": 1_000_000}  # they are counted by the real clock
_writes = itertools.count(1)


class Keys(dict):
    """By label. Each is made when it is first wanted."""

    def __missing__(self, label):
        self[label] = perpro.SigningKey.generate()
        return self[label]


class Host:
    def __init__(self, folder, engine):
        self.fed, self.folder, self.engine = Federation(folder), folder, engine
        self.key = OrganisationKey(HOST, perpro.SigningKey.generate())
        replace_key(folder / "engines/ruote/sealing", perpro.SealingKey.generate())  # a journal is found by this key
        self.sealing_key = self.fed.sealing_key()
        self.trust = {"version": 1, "card": "card.jwt", "principals": {}, "admitted": {}}
        flows = {name: {"owners": [], "actions": list(ACTIONS)} for name in WORKFLOWS}
        self.trust["engines"] = {engine: {"sealing_keys": ["engines/ruote/sealing.pub.jwk"], "workflows": flows}}
        sidecar, gateway = (rtoml.load(folder / path) for path in ("engines/ruote/sidecar.toml", "gateway.toml"))
        del sidecar["signer"]
        rtoml.dump(sidecar, folder / "engines/ruote/sidecar.toml")
        self._sidecar = self.fed.settings(
            "sidecar",
            "engines/ruote/sidecar.toml",
            SidecarConfig,
            {"engine": engine, "audit_log": os.devnull, "limits": {"leeway": "0s", "staleness": "1h", **_MANY}},
        )
        self._no_engine = socket.socket()  # no move starts a process, so nothing listens at the engine's address
        self._no_engine.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{self._no_engine.getsockname()[1]}"
        wiring = {"sidecar": self._sidecar.listen, "url": url, "definitions": {}}
        rtoml.dump(gateway | {"engines": {engine: gateway["engines"]["ruote"] | wiring}}, folder / "gateway.toml")
        changes = {"card": "card.jwt", "limits": _MANY}
        self._gateway = self.fed.settings("gateway", "gateway.toml", GatewayConfig, changes)
        self.url = f"http://{self._gateway.listen}"
        self.card = sign_card(self.key, 1, self.url, {engine: CardEngine([self.sealing_key])})
        (folder / "card.jwt").write_text(self.card.token)

    @classmethod
    async def for_run(cls, site, engine=PRINT):
        if site.host:
            await site.host.close()
        site.host = cls(site.fed.folder.with_name("host"), engine)
        return site.host

    async def start(self):
        """Also starts it again."""
        await self.fed.stop("gateway")
        await self.fed.start("sidecar", run_sidecar(self._sidecar, _now))
        self.sidecar = self.fed.closing(RawSidecarClient(self._sidecar.listen, engine=self.engine, timeout=60))
        await eventually(self.sidecar.is_ready)
        await self.fed.start("gateway", run_gateway(self._gateway))

    async def close(self):
        await self.fed.close()
        self._no_engine.close()
        shutil.rmtree(self.folder)

    def save_trust(self):
        """With a date of its own, since two writes can fall in one tick of the file system's clock."""
        rtoml.dump(self.trust, new := self.folder / "trust.new")
        os.utime(new, (next(_writes),) * 2)
        new.replace(self.folder / "trust.toml")

    def admit(self, company, admission_id, key, workflows, **more):
        targets = [f"{self.engine}/{workflow}" for workflow in workflows]
        self.trust["admitted"][company] = {"id": admission_id, "key": key, "workflows": targets, **more}
        self.save_trust()

    async def send(self, roster):
        return await self.fed.call("POST", "/rosters", json={"roster": roster})

    async def holds(self, company, roster_id):
        answer = await self.fed.call("GET", f"/rosters/{company}/{roster_id}")
        return answer.json["engines"][0]["in_force"]


def _now():
    return time.time()  # the site's clock, which a default argument would not be
