"""Both scenarios, with every log, metric and reply searched for what must not be there."""

import base64
import json
import re
from contextlib import AsyncExitStack, suppress

import aiohttp
import pytest
import rtoml
from aiohttp import web

from perpro import Check, Credentials, GatewayClient, Limits, Voucher, load_sealing_key, load_trust
from perpro._core.verifier import ChainVerifier, follow_chain, read_leaf
from perpro._files.text import read_secret
from perpro._service.http import serving
from perpro_cli.demo.cast import Cast
from perpro_cli.demo.receiver import receiving_webhooks
from perpro_cli.demo.script import Script
from perpro_cli.demo.stage import PLAYS
from perpro_cli.federation.sample import free_ports, write_sample
from perpro_cli.federation.scenarios import SCENARIOS
from perpro_cli.federation.supervisor import run_federation
from perpro_cli.terminal.output import Output
from tests.minting import unb64

TOKEN = re.compile(r"eyJ[\w-]+\.eyJ[\w-]+\.[\w-]+")


class Tap:
    """Stands at the gateway's public address, where the engines call as well as the people."""

    def __init__(self, session, gateway):
        self._session, self._gateway, self.exchanges = session, gateway, []

    async def handle(self, request):
        body, reply = await request.read(), bytearray()
        self.exchanges.append((request.path, dict(request.headers), body.decode(), reply))
        response = web.StreamResponse(status=502)
        with suppress(aiohttp.ClientError, ConnectionError):
            url = f"http://{self._gateway}{request.raw_path}"
            async with self._session.request(request.method, url, data=body or None, headers=request.headers) as answer:
                response = web.StreamResponse(status=answer.status, headers={"Content-Type": answer.content_type})
                response.headers.update({name: value for name, value in answer.headers.items() if name == "Receipt"})
                reply += str(list(answer.headers.values())).encode()
                await response.prepare(request)
                async for chunk in answer.content.iter_any():
                    reply += chunk
                    await response.write(chunk)
        return response


def change(path, **settings):
    rtoml.dump(rtoml.load(path) | settings, path)


def secrets_in(folder):
    plain = [
        path.read_text().strip() for name in ("secret", "gateway-secret", "password") for path in folder.rglob(name)
    ]
    basic = [
        base64.b64encode(f"{path.parent.name}:{path.read_text().strip()}".encode()).decode()
        for path in folder.rglob("secret")
    ]
    private = [json.loads(path.read_text())["d"] for name in ("key.jwk", "sealing.jwk") for path in folder.rglob(name)]
    return [*plain, *basic, *private]


def chain_of(folder, trust, token):
    leaf = read_leaf(token, (limits := Limits()))
    key = load_sealing_key(folder / "engines" / leaf.unverified.engine / "sealing.jwk")
    return [link.claims for link in follow_chain(ChainVerifier(trust, "", [key], limits), leaf)]


def vouchers_in(text):
    return {token for token in TOKEN.findall(text) if b"voucher+jwt" in unb64(token.partition(".")[0])}


async def provoke_denials(folder, tap, address):
    """The scenarios' own are mostly of short chains, which have nobody to hide."""
    for voucher in map(Voucher, vouchers_in(" ".join(f"{headers} {body}" for _, headers, body, _ in tap.exchanges))):
        name = voucher.unverified.subject
        credentials = Credentials(name, read_secret(folder / "principals" / name / "secret"))
        async with GatewayClient(f"http://{address}", credentials) as client:
            await client.verify_batch([Check(voucher, action) for action in ("start", "deploy", "unheard-of")])


@pytest.mark.parametrize(("name", "store"), [("billing", "postgres"), ("factoring", "sqlite")], indirect=["store"])
async def test_nothing_leaks(tmp_path, name, store, forks, monkeypatch):
    monkeypatch.setattr("sys.executable", forks.python)
    folder, script = tmp_path / "federation", Script(Output(as_json=True))
    public, inner, *admins = (f"127.0.0.1:{port}" for port in free_ports(6))
    async with AsyncExitStack() as stack:
        receiver = await stack.enter_async_context(receiving_webhooks())
        options = {"postgres": store, "leeway": "0s", "webhooks": {"accountant": [receiver.url]}}
        write_sample(folder, SCENARIOS[name], int(public[10:]), **options)
        change(folder / "gateway.toml", listen=inner, public_url=f"http://{public}")
        for path, address in zip(
            (folder / "gateway.toml", *folder.glob("engines/*/sidecar.toml")), admins, strict=True
        ):
            change(path, admin_listen=address)
        session = await stack.enter_async_context(aiohttp.ClientSession(skip_auto_headers=["Content-Type"]))
        tap, app = Tap(session, inner), web.Application()
        app.router.add_route("*", "/{path:.*}", tap.handle)
        await stack.enter_async_context(serving(app, public, shutdown_timeout=0.1))
        await stack.enter_async_context(run_federation(folder, print))
        await PLAYS[name](Cast(folder, stack, receiver), script)
        await provoke_denials(folder, tap, public)
        metrics = [await (await session.get(f"http://{address}/metrics")).text() for address in admins]
    assert all(check.ok for check in script.checks)
    assert all("perpro_" in page for page in metrics)

    traffic = "\n".join(f"{headers} {body} {reply.decode()}" for _, headers, body, reply in tap.exchanges)
    trust, vouchers = load_trust(folder / "trust.toml"), vouchers_in(traffic)
    logs = [path.read_text() for path in (*folder.glob("logs/*"), *folder.glob("engines/*/audit.jsonl"))]
    kept, replies = "\n".join([*logs, *metrics]), "\n".join(reply.decode() for *_, reply in tap.exchanges)
    pieces = [part[:60] for token in TOKEN.findall(traffic) for part in token.split(".")[1:]]
    assert len(vouchers) >= 5
    assert len(logs) >= 10
    assert [text for text in {*secrets_in(folder), *pieces, "whsec_", "[withheld]"} if text in kept] == []
    assert [text for text in secrets_in(folder) if text in replies] == []

    chains, searched = {token: chain_of(folder, trust, token) for token in vouchers}, 0
    for path, headers, body, reply in tap.exchanges:
        given = headers.get("Authorization", "").partition(" ")[2]
        caller = (
            base64.b64decode(given).decode().partition(":")[0]
            if headers.get("Authorization", "").startswith("Basic")
            else given
        )
        text = reply.decode()
        # The vouchers that this exchange is about, and failing those, all that the caller holds.
        about = vouchers_in(f"{headers} {body} {text}") or {
            t for t, chain in chains.items() if chain[0].subject == caller
        }
        seen = {caller, *(name for token in about for name in (chains[token][0].issuer, chains[token][0].subject))}
        hidden = {
            word for token in about for link in chains[token][1:] for word in (link.issuer, link.subject, link.id)
        }
        hidden -= seen | {chains[token][0].id for token in about}
        readable = TOKEN.sub(lambda token: unb64(token[0].split(".")[1]).decode(), text)
        searched += bool(hidden)
        assert [word for word in hidden if re.search(rf"(?<![\w-]){re.escape(word)}(?![\w-])", readable)] == [], (
            path,
            caller,
            readable,
        )
    assert searched >= 10
