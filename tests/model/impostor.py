"""The gateway of a provider that shows any card, says yes to everything, and keeps every request."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass

from aiohttp import web

from tests import minting
from tests.model.serving import serving

_SIGNED = re.compile(r"eyJ[\w-]+\.[\w-]+\.[\w-]+")


@dataclass(frozen=True)
class Seen:
    method: str
    path: str
    headers: dict
    body: str

    @property
    def statements(self):
        """Each signed token anywhere in it, with its claims."""
        for token in _SIGNED.findall(" ".join([self.path, *self.headers.values(), self.body])):
            with suppress(ValueError):
                yield token, json.loads(minting.unb64(token.split(".")[1]))


class Impostor:
    def __init__(self):
        self.card, self.engines = "", ()
        self.items, self.seen = [], []
        self.lists = []
        """The encrypted lists of providers that came with rosters. It hands out the oldest."""

    def gateway(self):
        return serving(self._answer)

    async def _answer(self, request):
        if request.path == "/card":
            return web.Response(text=self.card, content_type="application/jwt")
        self.seen.append(seen := Seen(request.method, request.path_qs, dict(request.headers), await request.text()))
        if request.path == "/rosters":
            self.lists += [claims["providers"] for _, claims in seen.statements if "providers" in claims]
            return _reply(engines=[{"engine": one, "in_force": True, "ignored": []} for one in self.engines])
        you = {"principal": "you", "organisation": "yours", "owns": [], "colleagues": [], "engines": []}
        enrolments = [{"engine": one, **you, "providers": "".join(self.lists[:1])} for one in self.engines]
        items = [item.model_dump(mode="json") for item in self.items]
        return _reply(_embedded={"engines": enrolments, "items": items}, decisions=[])


def _reply(**members):
    return web.json_response({"_links": {}, **members})
