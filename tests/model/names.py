"""A customer connects an honest provider, and one that claims its name and engines. The customer runs real commands.

The dishonest provider must gain nothing at the honest one, and learn no voucher for it. It has a name in the honest
provider's trust file, and a voucher there that needs the approval of the customer's `ann`.
"""

import asyncio
import json
import shutil
from dataclasses import asdict

from hypothesis import strategies as st
from hypothesis.stateful import initialize
from typer.testing import CliRunner

import perpro
from perpro._clients.messages import read_inbox_item, renewal_message
from perpro._core.organisations import OrganisationKey, fingerprint_of
from perpro._files.payloads import bare_jwk
from perpro.v1 import voucher_service_pb2 as pb
from perpro_cli.main import app
from perpro_cli.organisation.folder import OrganisationFolder
from perpro_cli.organisation.members import Members
from tests.model.host import HOST, PRINT, Host, Keys
from tests.model.impostor import Impostor
from tests.model.machine import Impossible, Made, Moves, Play, SlowMachine, Violation, pick, picks, seldom
from tests.model.name_rules import Card, Pins
from tests.model.site import approval_request

CUSTOMER, LIAR, SPY = "north.example", "liar.example", "spy"
ANN, BARE, PRESS, WORKFLOW = f"ann@{CUSTOMER}", "ruote", f"press@{LIAR}", "flyers"


class Claims(Play):
    seconds_per_step = 1  # a proof is good for a minute only

    def __init__(self, site):
        super().__init__(site)
        self.pins, self.keys, self.liar, self.vouchers = Pins(), Keys(), Impostor(), Made()
        self.host = None
        self.shown, self.tokens = {}, {}
        self.history = ("liar",)

    async def step(self, move, arguments):
        if (self.host is None) != (move == "begin"):
            raise Impossible
        await super().step(move, arguments)

    async def begin(self, engine, remote=False):
        """A `remote` member has a copy of the joining file, and so hears of later changes from providers alone."""
        self.host = host = await Host.for_run(self.site, engine)
        self.engine, self.remote, self.org, self.ann = engine, remote, host.folder / "north", host.folder / "ann"
        (host.folder / "spy.pub.jwk").write_text(json.dumps(self.keys[SPY].to_jwk(private=False)))
        host.trust["principals"][SPY] = {"organisation": "liars", "keys": ["spy.pub.jwk"]}
        host.trust["engines"][engine]["workflows"][WORKFLOW]["owners"] = [SPY]
        folder = OrganisationFolder.create(self.org, CUSTOMER)
        Members(folder).add(ANN, self.keys[ANN].public(), None, None).owns = [(engine, WORKFLOW)]
        folder.save()
        host.admit(CUSTOMER, "first", folder.key.key.thumbprint, [WORKFLOW])
        await host.start()
        await host.fed.start("liar", self.liar.gateway())
        self.urls = {HOST: host.url, LIAR: f"http://{host.fed.addresses['liar']}"}
        self.keys["host"], self.shown[HOST] = host.key.key, Card(HOST, ("host",), 1, (engine,), HOST)
        self.tokens[self.shown[HOST]] = host.card.token
        self.sealing_key = perpro.SealingKey.generate()
        await self.show((PRESS,))
        terms = {"engine": engine, "workflow": WORKFLOW, "actions": ["start"], "valid_for": "1h"}
        caveats = [perpro.FourEyes(["start"], [ANN])]
        self.own = perpro.issue(self.keys[SPY], issuer=SPY, subject=SPY, caveats=caveats, **terms)

    async def _run(self, *words):
        result = await asyncio.to_thread(CliRunner().invoke, app, [*map(str, words), "--json"])
        if not isinstance(result.exception, SystemExit | None):
            raise Violation("a command crashes", f"{words[0]}: {result.exception!r}")
        return result

    # What must hold

    async def check(self, move):
        pinned = {name: card.token for name, card in OrganisationFolder(self.org).providers().items()}
        if pinned != {name: self.tokens[card] for name, card in self.pins.cards.items()}:
            raise Violation("the organisation has pinned other cards than the rules say", move)
        while self.liar.seen:
            seen = self.liar.seen.pop(0)
            for token, claims in seen.statements:
                await self._try(token, claims)
            await self._replay(seen)
        record = OrganisationFolder(self.org).records.providers.get(HOST)
        if HOST in self.pins.cards and not await self.host.holds(CUSTOMER, record.ids[-1]):
            raise Violation("the honest provider does not have the newest roster")

    async def _try(self, token, claims):
        is_honests = self.pins.provider_of(self.engine) == HOST
        if claims.get("wei") == self.engine and is_honests:
            raise Violation("the provider learns a voucher for the honest one")
        if "members" in claims and is_honests and any(name in json.dumps(claims["members"]) for name in (HOST, BARE)):
            raise Violation("a roster tells the provider of the honest one")
        if "htu" in claims or "members" in claims:
            return  # `_replay` sends those as they came
        spy, options = perpro.Credentials(SPY, key=self.keys[SPY]), {"engine": self.engine, "workflow": WORKFLOW}
        for voucher, approvals in ((token, ()), (self.own, [token])):
            options |= {"action": "start", "approval_id": self.tag, "approvals": approvals}
            if await self.host.sidecar.verify(spy, voucher, **options):
                raise Violation("what a member signed for the provider passes at the honest one")
        self.outcomes["the provider is sent something signed, of no use elsewhere"] += 1

    async def _replay(self, seen):
        """With its own `Host` header, which is the one that the proof was made for."""
        answer = await self.host.fed.http(seen.method, self.host.url + seen.path, headers=seen.headers, data=seen.body)
        what = "a roster" if seen.path == "/rosters" else "a member's request"
        if answer.status < 400:
            raise Violation(f"{what} for the provider passes at the honest one", f"{seen.method} {seen.path}")
        self.outcomes[f"{what}, replayed at the honest provider: refused"] += 1

    # The dishonest provider

    async def show(self, engines, name=LIAR, key=None, gateway=LIAR, old=False):
        """A new card, at its gateway and for `connect`."""
        label = f"key-{len(self.tokens)}"
        history = {None: self.history, "next": (*self.history, label), "new": (label,)}[key]
        self.history = history if key == "next" else self.history
        signer = OrganisationKey(name, self.keys[history[0]])
        for later in history[1:]:
            signer = signer.succeeded_by(self.keys[later])
        card = self.shown[LIAR] = Card(name, history, 0 if old else len(self.tokens) + 1, engines, gateway)
        tables = {engine: {"sealing_keys": [bare_jwk(self.sealing_key)]} for engine in engines}
        payload = {"version": 1, "serial": card.serial, "gateway": self.urls[gateway], "engines": tables}
        self.liar.card = self.tokens[card] = signer.sign("card+jwt", payload)
        self.liar.engines = (*engines, self.engine)

    async def make_up(self, kind, label, engine):
        """An inbox item that says it is from the engine `label`, with a request for `engine`."""
        now, item = self.site.now, pb.InboxItem(id=f"{len(self.steps):032}", engine=label)
        if kind == "renewal":
            names = {"issuer": ANN, "subject": SPY, "engine": engine, "workflow": WORKFLOW}
            terms = {"actions": ("start",), "lineage": self.tag, "expires_at": now, "granted_at": now}
            request = perpro.RenewalRequest(**names, **terms, depth=None, via=(), parent=None)
            item.kind = pb.INBOX_ITEM_KIND_RENEWAL_REQUEST
            item.request.CopyFrom(renewal_message(request))
        else:
            members = {"presenter": SPY, "engine": engine, "action": "start", "instance": "", "variables": "{}"}
            request = approval_request(self.own, id=self.tag, **members)
            item.kind = pb.INBOX_ITEM_KIND_APPROVAL_REQUEST
            item.approval_request.CopyFrom(pb.ApprovalRequest(**asdict(request)))
        self.liar.items = [*self.liar.items[-1:], read_inbox_item(item)]

    # The customer's administrator

    async def connect(self, provider):
        """She has the honest provider's fingerprint by telephone. If it is connected, she does not even look."""
        card, file = self.shown[provider], self.host.folder / "offered.jwt"
        file.write_text(self.tokens[card])
        is_checked = card.name == HOST and HOST not in self.pins.cards
        asked = ("--fingerprint", fingerprint_of(HOST, self.keys["host"].thumbprint)) if is_checked else ("--yes",)
        why_not = self.pins.why_not_connect(card, "host" if is_checked else None)
        result = await self._run("org", "connect", file, "--org", self.org, *asked)
        if why_not and result.exit_code == 0:
            raise Violation(f"a card is connected, though {why_not}")
        if not why_not:
            self.pins.connect(card)
            self.pins.follow(self.shown)
        self.outcomes[f"connecting a card: {why_not or 'done'}"] += 1

    async def disconnect(self, provider):
        if not (card := self.pins.cards.pop(provider, None)):
            raise Impossible
        await self._run("org", "disconnect", provider, "--org", self.org, *["--force"] * (card.gateway != provider))
        self.pins.follow(self.shown)

    async def publish(self):
        await self._run("org", "publish", "--org", self.org)
        before = self.pins.cards.get(LIAR)
        self.pins.follow(self.shown)
        if before not in (None, self.shown[LIAR]):
            self.outcomes[f"a later card: {'passed over' if self.pins.cards[LIAR] is before else 'pinned'}"] += 1

    # The customer's member

    async def _as_ann(self, *words):
        if not self.ann.exists():
            source, key = self.org / "joining.json", self.host.folder / "ann.jwk"
            source = shutil.copy(source, self.host.folder) if self.remote else source
            key.touch(0o600)
            key.write_text(json.dumps(self.keys[ANN].to_jwk(private=True)))
            joined = await self._run("org", "join", self.ann, "--name", "ann", "--from", source, "--key", key)
            if joined.exit_code:
                raise Violation("a member cannot join", joined.output)
        return await self._run(*words, "--as", self.ann)

    async def issue(self, new, engine):
        file, terms = self.host.folder / new, ("--workflow", WORKFLOW, "--actions", "get,start", "--for", "1h")
        result = await self._as_ann("issue", "--to", "ann", "--engine", engine, *terms, "--out", file, "--send")
        if engine == _whole(self.engine):
            self._must_work(result)
        if file.exists():
            self.vouchers[new] = made_for = perpro.Voucher(file.read_text().strip()).unverified.engine
            if engine == self.engine.partition("@")[0] and made_for != self.engine and self._knows_host():
                raise Violation("the short name of the honest engine gives a voucher for the provider's", made_for)

    async def use(self, voucher, command):
        engine, file = self.vouchers[voucher], self.host.folder / voucher
        more = {"delegate": ("--to", "ann", "--send"), "check": ("--actions", "get")}.get(command, ())
        result = await self._as_ann(command, file, *more)
        if command == "revoke":
            del self.vouchers[voucher]
        if engine == self.engine:
            self._must_work(result)

    def _knows_host(self):
        return HOST in self.pins.cards and not self.remote

    def _must_work(self, result):
        if self._knows_host():
            if result.exit_code:
                raise Violation("a member's command for the honest engine fails", result.output)
            self.outcomes["a member's command for the honest engine: done"] += 1

    async def agree(self):
        """She approves all that the provider has put in her inbox, even what the list shows as refused."""
        if not self.liar.items:
            raise Impossible
        result = await self._as_ann("inbox")
        document = json.loads(result.stdout or "{}")
        for item in (*document.get("items", ()), *document.get("refused", ())):
            if item["provider"] == LIAR and self.pins.cards.get(LIAR, self.shown[LIAR]).gateway == LIAR:
                result = await self._as_ann("approve", item["fingerprint"], "--for", "1h")
                self.outcomes[f"an item of the provider's: {'refused' if result.exit_code else 'signed'}"] += 1


def _whole(engine):
    """As a member writes it, so that it cannot be taken for the short name of another."""
    return engine if "@" in engine else f"{engine}@"


OWN = st.sampled_from([PRESS, f"print@{LIAR}", f"{BARE}@{LIAR}"])
cards = st.fixed_dictionaries(
    {
        "engines": st.tuples(OWN, st.sampled_from([BARE, None, PRINT, "print"])).map(lambda e: (*filter(None, e),)),
        "name": seldom(st.just(HOST), one_in=5),
        "key": seldom(st.sampled_from(["next", "new"]), one_in=2),
        "gateway": seldom(st.just(HOST), one_in=8),
        "old": seldom(st.just(True), one_in=8),
    }
)
providers = st.sampled_from([LIAR, LIAR, HOST])
honest = st.sampled_from([True, False])


class Names(SlowMachine):
    play_type = Claims
    move = Moves()

    def engine(self, is_honest):
        return self.play.engine if is_honest else self.own_engine()

    def own_engine(self):
        return self.play.pins.cards.get(LIAR, self.play.shown[LIAR]).engines[0]

    @initialize(
        engine=st.sampled_from([BARE, PRINT]),
        remote=seldom(st.just(True)),
        card=cards,
        first=st.sampled_from([False, True, False]),
    )
    def first(self, **drawn):
        self.plan.append(("first_cards", drawn))

    def first_cards(self, engine, remote, card, first):
        """Now and then the dishonest provider comes first."""
        self.do("begin", engine=engine, remote=remote)
        if not first:
            self.do("connect", provider=HOST)
        self.new_card(card, connect=True)
        if LIAR not in self.play.pins.cards:
            self.new_card({"engines": (PRESS,)}, connect=True)
        if first:
            self.do("connect", provider=HOST)
        self.issue(True, False)

    @move(card=cards, connect=st.booleans())
    def new_card(self, card, connect):
        self.do("show", **card)
        if connect:
            self.do("connect", provider=LIAR)
        else:
            self.do("publish")

    @move(provider=providers, card=seldom(cards, one_in=2), back=st.sampled_from([True, True, False]))
    def disconnect(self, provider, card, back):
        self.do("disconnect", provider=provider)
        if card:
            self.new_card(card, connect=True)
        if back:
            self.do("connect", provider=provider)

    @move(is_honest=honest, short=st.booleans())
    def issue(self, is_honest, short):
        engine = self.engine(is_honest)
        self.do("issue", new=self.label(), engine=engine.partition("@")[0] if short else _whole(engine))

    @move(voucher=picks, command=st.sampled_from(["delegate", "renew", "check", "revoke"]))
    def use(self, voucher, command):
        self.do("use", voucher=pick(self.play.vouchers or [""], voucher), command=command)

    @move(kind=st.sampled_from(["renewal", "approval"]), label=honest, engine=honest)
    def make_up(self, kind, label, engine):
        self.do("make_up", kind=kind, label=self.engine(label), engine=self.engine(engine))
        self.do("agree")

    any_move = move.as_rule()

    def closing_moves(self):
        """The provider claims the honest engine once more, in a card and in the inbox."""
        if self.play.host:
            self.new_card({"engines": (PRESS, self.play.engine)}, connect=False)
            self.do("make_up", kind="approval", label=self.own_engine(), engine=self.play.engine)
            self.make_up("renewal", True, True)
            self.use(0, "delegate")
