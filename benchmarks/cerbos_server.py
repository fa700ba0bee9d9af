"""Cerbos on loopback with its telemetry off: it checks one Ed25519 JWT and one condition, and logs each decision."""

import json
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from subprocess import DEVNULL

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from google.protobuf.struct_pb2 import Value

from benchmarks.site import DecisionLog, Running, running
from perpro._core.encoding import b64encode
from perpro_cli.federation.sample import free_ports

VERSION = "0.55.0"  # as in the Makefile
CHECK = "/cerbos.svc.v1.CerbosService/CheckResources"

_PROGRAM = Path(__file__).parents[1] / f".tools/cerbos-{VERSION}"
_KEY = Ed25519PrivateKey.generate()
_LIMIT = 10_000
_RULE = {
    "actions": ["start"],
    "roles": ["employee"],
    "effect": "EFFECT_ALLOW",
    "condition": {"match": {"expr": "request.resource.attr.amount <= request.aux_data.jwt.limit"}},
}
_POLICY = {
    "apiVersion": "api.cerbos.dev/v1",
    "resourcePolicy": {"resource": "billing", "version": "default", "rules": [_RULE]},
}


def program() -> str:
    if not _PROGRAM.exists():
        raise SystemExit(f"This benchmark needs Cerbos {VERSION}. Fetch it with: make cerbos")
    return str(_PROGRAM)


def decision_log(folder: Path) -> DecisionLog:
    return DecisionLog(folder / "decisions.jsonl", b'"EFFECT_ALLOW"')


@asynccontextmanager
async def serving(folder: Path) -> AsyncIterator[Running]:
    address, http = (f"127.0.0.1:{port}" for port in free_ports(2))
    public = b64encode(_KEY.public_key().public_bytes_raw())
    settings = {
        "telemetry": {"disabled": True},
        "server": {"grpcListenAddr": address, "httpListenAddr": http, "apiExplorerEnabled": False},
        "storage": {"driver": "disk", "disk": {"directory": str(folder / "policies"), "watchForChanges": False}},
        "auxData": {"jwt": {"keySets": [{"id": "acme", "local": {"file": str(folder / "keys.json")}}]}},
        "audit": {
            "enabled": True,
            "accessLogsEnabled": False,
            "decisionLogsEnabled": True,
            "backend": "file",
            "file": {"path": str(folder / "decisions.jsonl")},
        },
    }
    keys = {"keys": [{"kty": "OKP", "crv": "Ed25519", "x": public, "alg": "EdDSA", "kid": "one"}]}
    (folder / "policies").mkdir(parents=True)
    for name, content in {"cerbos.yaml": settings, "keys.json": keys, "policies/billing.json": _POLICY}.items():
        (folder / name).write_text(json.dumps(content))
    # Nothing else of our environment: it could name a collector of traces, or an account at Cerbos Hub.
    environment = {"CERBOS_NO_TELEMETRY": "1", "DO_NOT_TRACK": "1", "HOME": str(folder)}
    command = (program(), "server", f"--config={folder / 'cerbos.yaml'}", "--log-level=warn")
    async with running(address, *command, env=environment, stdout=DEVNULL, stderr=DEVNULL) as server:
        yield server


def good_request() -> bytes:
    return _request(_LIMIT, _KEY)


def bad_requests() -> list[bytes]:
    """One fails the condition, and one the signature."""
    return [_request(_LIMIT + 1, _KEY), _request(_LIMIT, Ed25519PrivateKey.generate())]


def _request(amount: int, key: Ed25519PrivateKey) -> bytes:
    """A CheckResourcesRequest."""
    parts = {"alg": "EdDSA", "kid": "one"}, {"sub": "clerk", "limit": _LIMIT, "exp": int(time.time()) + 86_400}
    signed = ".".join(b64encode(json.dumps(part).encode()) for part in parts)
    token = f"{signed}.{b64encode(key.sign(signed.encode()))}".encode()
    principal = _message({1: b"clerk", 3: b"employee"})
    attribute = _message({1: b"amount", 2: Value(number_value=amount).SerializeToString()})
    resource = _message({1: b"start", 2: _message({1: b"billing", 3: b"bill-1", 4: attribute})})
    return _message({3: principal, 4: resource, 5: _message({1: _message({1: token})})})


def _message(fields: dict[int, bytes]) -> bytes:
    """Protobuf's encoding of strings and inner messages, which spares us Cerbos's stubs and all that they import."""
    return b"".join(_varint(number << 3 | 2) + _varint(len(value)) + value for number, value in fields.items())


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)
