"""The real servers, which all runs share, and the clock that everything in the process reads."""

import asyncio
import hashlib
import itertools
import os
import tempfile
import time
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from unittest.mock import patch
from warnings import catch_warnings

import perpro
from perpro_cli.federation.enrolment import enrol_principal
from tests import minting
from tests.federation import WORKFLOWS, Federation
from tests.raw_sidecar import RawSidecarClient

HOUR = 3_600
ENGINE, WORKFLOW = "ruote", WORKFLOWS["ruote"]
TENANTS = {"manager": "acme", "globex-manager": "globex"}
STAFF = ("accountant", "clerk", "auditor", "treasurer", "supervisor", "friend")
DISHONEST = ("eve", "eve-2")
OPERATOR, DEPUTY = "operator", "deputy"
PEOPLE = (*TENANTS, *STAFF, *DISHONEST, OPERATOR, DEPUTY)
KEYS = {name: name.removesuffix("-2") for name in PEOPLE}


class Site:
    def __init__(self, runner):
        self.run = runner.run
        self.now = int(time.time()) + 24 * HOUR  # ahead, or gRPC would find its deadlines past
        self.providers = self.host = None
        self._runs = itertools.count()

    async def start(self, folder):
        self.fed = fed = Federation(folder)
        trust = folder / "trust.toml"
        for name in PEOPLE:
            if not (folder / "principals" / name).exists():
                shared = None if KEYS[name] == name else folder / "principals" / KEYS[name] / "key.pub.jwk"
                acts_for = PEOPLE[:-1] if name == DEPUTY else ()
                enrol_principal(trust, name, "acme", gateway="http://127.0.0.1:1", public_key=shared, acts_for=acts_for)
        self.keys = {name: fed.key(KEYS[name]) for name in PEOPLE}
        self.secrets = {name: fed.credentials(name) for name in PEOPLE}
        self.sealing_key = fed.sealing_key(ENGINE)
        await fed.start_sidecar(ENGINE, audit_log=os.devnull, limits={"leeway": "0s"})
        self.address = fed.addresses[f"{ENGINE}-sidecar"]
        self.sidecar = fed.closing(RawSidecarClient(self.address, timeout=60))
        self.stub = self.sidecar.stub

    async def begin_run(self):
        """Gives a tag for the run's ids. With new ids and later dates, no earlier run can bear on it."""
        self.now += 2 * HOUR
        await self.fed.alter("sidecar", "DELETE FROM inbox")
        return f"-run{next(self._runs):07}"

    async def take_inbox(self, name):
        items = [item async for item in self.sidecar.inbox(self.secrets[name])]
        for item in items:
            await self.sidecar.acknowledge(self.secrets[name], item.id)
        return items

    def mint(self, issuer, subject, parent, **claims):
        """Sign any claims at all, without the product's checks."""
        sealed = minting.fold(parent.token, self.sealing_key) if parent else ...
        members = minting.claims(issuer, subject, parent=sealed, **claims)
        return perpro.Voucher(minting.sign(members, self.keys[issuer]))


def approval_request(voucher, **members):
    """What an approver would be shown, written by someone who was not asked."""
    leaf, known = voucher.unverified, {member.name for member in fields(perpro.ApprovalRequest)}
    members |= {"subject": leaf.subject, "voucher_issuer": leaf.issuer, "voucher_id": leaf.id}
    members |= {"workflow": leaf.workflow, "unnamed": "[]", "detail": "", "voucher_hash": _hash(voucher.token)}
    return perpro.ApprovalRequest(**{name: value for name, value in members.items() if name in known})


def _hash(token):
    return minting.b64(hashlib.sha256(token.encode()).digest())


@contextmanager
def running_site():
    with tempfile.TemporaryDirectory() as folder, asyncio.Runner() as runner:
        site = Site(runner)
        site.run(site.start(Path(folder) / "federation"))
        try:
            # The signers warn of caveats that can never be met, which the machines make on purpose.
            with patch("time.time", lambda: float(site.now)), catch_warnings(action="ignore", category=UserWarning):
                yield site
        finally:
            if site.host:
                site.run(site.host.close())
            site.run(site.fed.close())
