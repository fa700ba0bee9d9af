"""Chains to allow and chains to deny. Each denied one has exactly one thing wrong with it."""

import hashlib
import hmac
import json
from dataclasses import dataclass, field
from decimal import Decimal

from perpro import Limits, SealingKey, SigningKey
from tests import minting
from tests.minting import HOUR, NOW, b64, claims, encrypt, fold, nest, pack, sign, unb64
from tests.sdk.world import World

W = World()
MANAGER, ACCOUNTANT, MALLORY = W.keys["manager"], W.keys["accountant"], W.keys["mallory"]
ROOT = W.link("manager", "accountant")
DIRECT = W.link("manager", "clerk")


@dataclass
class Case:
    name: str
    reason: str | None
    token: str
    request: dict = field(default_factory=dict)


def case(name, reason, token, **request):
    return Case(name, reason, token, request)


def root(**changes):
    return W.link("manager", "clerk", **changes)


def under(sealed, issuer="accountant"):
    """A leaf for the clerk whose `parent` is this text."""
    return sign(claims(issuer, "clerk", parent=sealed), W.keys[issuer])


def of_depth(depth):
    token = W.link("manager", "clerk")
    for _ in range(depth - 1):
        token = W.link("clerk", "clerk", token)
    return token


def with_header(members):
    """A root with a good signature over a header that jwcrypto would not write."""
    message = f"{b64(members if isinstance(members, bytes) else json.dumps(members).encode())}.{DIRECT.split('.')[1]}"
    return f"{message}.{b64(minting.foreign(MANAGER, private=True).get_op_key('sign').sign(message.encode()))}"


def with_spare_bits(token):
    alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
    return token[:-1] + alphabet[alphabet.index(token[-1]) + 1]


def keyed_with_public_key():
    message = f"{b64(json.dumps({'alg': 'HS256', 'typ': 'voucher+jwt'}).encode())}.{DIRECT.split('.')[1]}"
    return f"{message}.{b64(hmac.digest(unb64(MANAGER.to_jwk()['x']), message.encode(), hashlib.sha256))}"


def edited(token, **changes):
    header, payload, signature = token.split(".")
    return f"{header}.{b64(json.dumps({**json.loads(unb64(payload)), **changes}).encode())}.{signature}"


def folded_root(*, cut=0, **options):
    header, payload, signature = map(unb64, ROOT.split("."))
    at = len(payload) - cut
    return pack(header, payload[:at], payload[at:], signature, **options)


def with_short_tag(sealed):
    *front, tag = sealed.split(".")
    return ".".join([*front, b64(unb64(tag)[:4])])


def start(name, reason, *caveats, **variables):
    return case(name, reason, root(caveats=list(caveats)), action="start", variables=variables)


def inspect(name, reason, *caveats, **variables):
    """It draws on no total for starts unless it sets an amount, so only a fault in a caveat denies it."""
    return case(name, reason, root(caveats=list(caveats)), variables=variables)


def condition(variable="amount", **members):
    return {"type": "variable", "variable": variable, **members}


def only(*ids):
    return {"caveats": [{"type": "instances", "ids": list(ids)}]}


LIMIT, EUROS = condition(at_most="10000.10"), condition("currency", equals="EUR")
TWO_PEOPLE = {"type": "approval", "actions": ["start"], "approvers": ["manager"], "required": 1}
USES = {"type": "uses", "at_most": 3, "actions": ["start"]}
BUDGET = {"type": "budget", "variable": "amount", "at_most": "50000", "actions": ["start"], "per": "month"}
OWN, COUNTER = {"type": "own_instances"}, "A" * 43
HEADER = {"alg": "EdDSA", "typ": "voucher+jwt"}
MIDDLE = W.link("accountant", "intern", ROOT)
TWICE = json.dumps(claims("manager", "clerk")).replace('"actions"', '"actions": ["get"], "actions"').encode()
IN_PLACE = W.chain(root={"caveats": [{"type": "held_by", "principal": "robot", "jti": "old~1", "iat": NOW - HOUR}]})
REVOCABLE = W.chain(root={"jti": "r"}, middle={"jti": "m"}, leaf={"jti": "l"})
EXPIRED = {"exp": NOW - 30}

CASES = [
    # Allowed
    case("a root", None, DIRECT),
    case("three folded links", None, W.chain()),
    case("three nested links", None, W.chain(seal=nest)),
    case("folded over nested", None, W.link("intern", "clerk", W.link("accountant", "intern", ROOT, seal=nest))),
    case("nested over folded", None, W.link("intern", "clerk", MIDDLE, seal=nest)),
    case("narrower and shorter", None, W.chain(leaf={"actions": ["inspect"], "exp": NOW + 60})),
    case("a name with its accent apart", None, root(sub="jose\u0301"), presenter="jos\u00e9"),
    case("sixteen links", None, of_depth(16)),
    case("exactly the size limit", None, DIRECT, limits=Limits(max_size=len(DIRECT))),
    case("no kid", None, sign(claims("manager", "clerk"), MANAGER, kid=...)),
    case("another library's kid", None, sign(claims("manager", "clerk"), MANAGER, kid="key-1")),
    case("an engine that may act for the subject", None, DIRECT, presenter="robot"),
    case("depth used up exactly", None, W.chain(root={"depth": 2}, middle={"depth": 1}, leaf={"depth": 0})),
    case("expired within the leeway", None, root(exp=NOW - 29)),
    case("starting within the leeway", None, root(nbf=NOW + 30, iat=NOW + 30)),
    case("an empty list of caveats", None, root(caveats=[])),
    case("the same id revoked by another issuer", None, REVOCABLE, revoked=[("mallory", "l")]),
    # 1. Size and shape
    case("one byte too large", "too_large", DIRECT, limits=Limits(max_size=len(DIRECT) - 1)),
    case("seventeen links", "too_deep", of_depth(17)),
    case("too deep, hidden by nesting", "too_deep", W.chain(seal=nest), limits=Limits(max_depth=2)),
    case("nothing", "malformed", ""),
    case("two parts", "malformed", DIRECT.rpartition(".")[0]),
    case("base64 padding", "malformed", DIRECT + "=="),
    case("spare bits in the signature", "malformed", with_spare_bits(DIRECT)),
    case("a line break", "malformed", DIRECT[:40] + "\n" + DIRECT[40:]),
    case("text that is not ASCII", "malformed", "é" + DIRECT),
    case("another type of JWT", "malformed", sign(claims("manager", "clerk"), MANAGER, typ="JWT")),
    case("a critical header", "malformed", with_header({**HEADER, "crit": ["x"], "x": 1})),
    case("a key of its own in the header", "malformed", with_header({**HEADER, "jwk": MALLORY.to_jwk()})),
    case("a repeated header key", "malformed", with_header(b'{"alg":"none","alg":"EdDSA","typ":"voucher+jwt"}')),
    case("an alg that is a list", "malformed", with_header({**HEADER, "alg": ["EdDSA"]})),
    case("a repeated claim", "malformed", sign(TWICE, MANAGER)),
    case("a payload that is a list", "malformed", sign(b"[]", MANAGER)),
    case("a payload nested without end", "malformed", sign(b"[" * 40_000, MANAGER)),
    case("an unknown claim", "malformed", root(aud="x")),
    case("an unknown claim in an ancestor", "malformed", W.chain(root={"aud": "x"})),
    case("no expiry", "malformed", root(exp=...)),
    case("an expiry in milliseconds", "malformed", root(exp=NOW * 1000)),
    case("an expiry in quotes", "malformed", root(exp=str(NOW + HOUR))),
    case("an expiry of NaN", "malformed", root(exp=float("nan"))),
    case("a null nbf", "malformed", root(nbf=None)),
    case("a depth of true", "malformed", root(depth=True)),
    case("a negative depth", "malformed", root(depth=-1)),
    case("actions as one string", "malformed", root(actions="inspect")),
    case("a control character in a name", "malformed", root(jti="a\nb")),
    case("half a surrogate pair", "malformed", root(jti="\ud800")),
    case("caveats as an object", "malformed", root(caveats={})),
    case("an empty parent", "malformed", sign(claims("manager", "clerk", parent=""), MANAGER)),
    case("a parent that is no JWE", "malformed", under("AAAA")),
    case("a list of seals that ends in a tilde", "malformed", under(fold(ROOT, W.sealing) + "~")),
    case("a seal behind a nested one", "malformed", under(nest(ROOT, W.sealing) + "~" + nest(ROOT, W.sealing))),
    case("a seal behind a folded root", "malformed", under(fold(ROOT, W.sealing) + "~AAAA")),
    case("a compressed seal", "malformed", under(encrypt(ROOT.encode(), W.sealing, cty="JWT", zip="DEF"))),
    case("a weaker enc", "malformed", under(encrypt(ROOT.encode(), W.sealing, cty="JWT", enc="A128GCM"))),
    case("an unknown cty", "malformed", under(encrypt(ROOT.encode(), W.sealing, cty="text"))),
    case("padding that is not zero", "malformed", under(encrypt(folded_root(padding=b"x"), W.sealing))),
    case("padding to no multiple of 64", "malformed", under(encrypt(folded_root() + b"\0", W.sealing))),
    case("a field longer than the seal", "malformed", under(encrypt(b"\xff" * 64, W.sealing))),
    case("a root cut in two", "malformed", under(encrypt(folded_root(cut=5), W.sealing))),
    # 2. The presenter
    case("a presenter who is not enrolled", "bad_credentials", W.link("manager", "ghost"), presenter="ghost"),
    case("someone else's voucher", "wrong_subject", DIRECT, presenter="mallory"),
    case("its issuer presenting it", "wrong_subject", DIRECT, presenter="manager"),
    case("an engine that may act for another", "wrong_subject", ROOT, presenter="robot"),
    # 3. Signatures
    case("a leaf signed by another principal", "bad_signature", root(signer="mallory")),
    case("a middle link signed by another", "bad_signature", W.chain(middle={"signer": "mallory"})),
    case("a root signed by another", "bad_signature", W.chain(root={"signer": "mallory"})),
    case(
        "an unknown key under a known kid",
        "bad_signature",
        sign(claims("manager", "clerk"), SigningKey.generate(), kid=MANAGER.kid),
    ),
    case("an issuer who is not enrolled", "bad_signature", W.link("ghost", "clerk", signer="mallory")),
    case("edited claims", "bad_signature", edited(DIRECT, actions=["inspect", "abort"])),
    case("an edited ancestor", "bad_signature", W.link("accountant", "clerk", edited(ROOT, exp=NOW + 9 * HOUR))),
    case("alg none", "bad_signature", with_header({**HEADER, "alg": "none"}).rpartition(".")[0] + "."),
    case("an HMAC under the public key", "bad_signature", keyed_with_public_key()),
    case("an alg that is not the key's", "bad_signature", with_header({**HEADER, "alg": "ES256"})),
    case(
        "a bad signature over a bad seal", "bad_signature", sign(claims("accountant", "clerk", parent="AAAA"), MALLORY)
    ),
    # 4. Continuity
    case("a child of someone else's voucher", "broken_chain", W.link("mallory", "clerk", ROOT)),
    case("a break higher up", "broken_chain", W.link("mallory", "clerk", W.link("intern", "mallory", ROOT))),
    case("a seal to another key", "broken_chain", under(fold(ROOT, SealingKey.generate()))),
    case("a seal with a short tag", "broken_chain", under(with_short_tag(fold(ROOT, W.sealing)))),
    # 5. Attenuation
    case("an action that the parent lacks", "rights_exceeded", W.chain(leaf={"actions": ["inspect", "abort"]})),
    case("an action regained from the root", "rights_exceeded", W.chain(middle={"actions": ["start"]})),
    case("a widening higher up", "rights_exceeded", W.chain(middle={"actions": ["start", "inspect", "abort"]})),
    case("a second more than the parent", "rights_exceeded", W.chain(leaf={"exp": NOW + HOUR + 1})),
    case("another workflow than the parent", "rights_exceeded", W.chain(leaf={"wfi": "payroll"}), workflow="payroll"),
    case("another engine than the parent", "rights_exceeded", W.chain(leaf={"wei": "jbpm"}), engine="jbpm"),
    case("a child of depth 0", "rights_exceeded", W.chain(middle={"depth": 0})),
    case("a grandchild of depth 1", "rights_exceeded", W.chain(root={"depth": 1})),
    case("a depth raised on the way down", "rights_exceeded", W.chain(root={"depth": 2}, leaf={"depth": 5})),
    # 6. The root
    case("a root by someone who is no owner", "untrusted_root", W.link("accountant", "clerk")),
    case("a child of such a root", "untrusted_root", W.link("intern", "clerk", W.link("accountant", "intern"))),
    case("an unknown workflow", "untrusted_root", root(wfi="nope"), workflow="nope"),
    case("an unknown engine", "untrusted_root", root(wei="nope"), engine="nope"),
    case("an action that the workflow lacks", "untrusted_root", root(actions=["inspect", "explode"])),
    # 7. Time and revocation
    case("expired by the leeway exactly", "expired", root(**EXPIRED)),
    case("a whole chain expired", "expired", W.chain(EXPIRED, EXPIRED, EXPIRED)),
    case("not started", "not_yet_valid", root(nbf=NOW + 31)),
    case("issued in the future", "not_yet_valid", root(iat=NOW + 31)),
    case("an ancestor not started", "not_yet_valid", W.chain(root={"nbf": NOW + 600})),
    case("a revoked leaf", "revoked", REVOCABLE, revoked=[("intern", "l")]),
    case("a revoked parent", "revoked", REVOCABLE, revoked=[("accountant", "m")]),
    case("a renewal in place of a revoked voucher", "revoked", IN_PLACE, revoked=[("manager", "old")]),
    case("a renewal in place of another issuer's id", None, IN_PLACE, revoked=[("accountant", "old")]),
    case("a revoked root", "revoked", REVOCABLE, revoked=[("manager", "r")]),
    case("revoked and expired", "revoked", root(jti="x", **EXPIRED), revoked=[("manager", "x")]),
    # 8. The request
    case("another engine", "wrong_target", DIRECT, engine="jbpm"),
    case(
        "another engine, which cannot open it", "wrong_target", under(fold(ROOT, SealingKey.generate())), engine="jbpm"
    ),
    case("another workflow", "wrong_target", DIRECT, workflow="payroll"),
    case("an action not listed", "action_not_granted", DIRECT, action="abort"),
    case("an action that only an ancestor has", "action_not_granted", W.chain(leaf={"actions": ["start"]})),
    case("part of an action's name", "action_not_granted", DIRECT, action="insp"),
    case("an unknown caveat", "caveat_failed", root(caveats=[{"moon": "full"}])),
    case("an unknown caveat in an ancestor", "caveat_failed", W.chain(root={"caveats": [{}]})),
    start("an unknown member in a caveat", "caveat_failed", {**LIMIT, "or_else": 1}, amount=1),
    start("a bound that is a fraction and not text", "caveat_failed", condition(at_most=9.5), amount=1),
    start("two tests in one caveat", "caveat_failed", condition(at_most="9", at_least="0"), amount=1),
    case("a listed instance", None, root(**only("a", "b")), instance="b"),
    case("another instance", "caveat_failed", root(**only("a", "b")), instance="ab"),
    case("no instance", "caveat_failed", root(**only("a"))),
    case("a start that names a listed instance", "caveat_failed", root(**only("a")), action="start", instance="a"),
    case("an instance that all links list", None, W.chain(only("a", "b"), leaf=only("b", "c")), instance="b"),
    case("one that only the leaf lists", "caveat_failed", W.chain(only("a"), leaf=only("c")), instance="c"),
    start("the limit exactly", None, LIMIT, EUROS, amount=Decimal("10000.10"), currency="EUR"),
    start("the limit with an exponent", None, LIMIT, amount=Decimal("1.00001E+4")),
    start("a cent over", "caveat_failed", LIMIT, amount=Decimal("10000.11")),
    start("over by less than a double shows", "caveat_failed", LIMIT, amount=Decimal("10000.10000000000000001")),
    start("one over, past 2^53", "caveat_failed", condition(at_most=str(2**53)), amount=2**53 + 1),
    start(
        "under, but over once it is a double",
        "caveat_failed",
        condition(at_most="0.99999999999999999999"),
        amount=Decimal("0.99999999999999999998"),
    ),
    start("the least exactly", None, condition(at_least="0.01"), amount=Decimal("0.01")),
    start("less than the least", "caveat_failed", condition(at_least="0.01"), amount=-5),
    start("a missing variable", "caveat_failed", LIMIT),
    start("a null", "caveat_failed", LIMIT, amount=None),
    start("a number in quotes", "caveat_failed", LIMIT, amount="5"),
    start("a number in a list", "caveat_failed", LIMIT, amount=[5]),
    start("true for a number", "caveat_failed", LIMIT, amount=True),
    start("true for 1", "caveat_failed", condition(equals=1), amount=True),
    start("1 for true", "caveat_failed", condition(equals=True), amount=1),
    start("false for false", None, condition(equals=False), amount=False),
    start("text in another case", "caveat_failed", EUROS, currency="eur"),
    start("one of several", None, condition("currency", one_of=["EUR", "CHF"]), currency="CHF"),
    start("none of several", "caveat_failed", condition("currency", one_of=["EUR", "CHF"]), currency="USD"),
    start("a member within its limit", None, condition("bill.sum", at_most="5"), bill={"sum": 5}),
    start("a member over its limit", "caveat_failed", condition("bill.sum", at_most="5"), bill={"sum": 6}),
    start(
        "a dotted name beside the member",
        "caveat_failed",
        condition("bill.sum", at_most="5"),
        **{"bill": {"sum": 5}, "bill.sum": 6},
    ),
    case("another action that leaves the variable alone", None, root(caveats=[LIMIT])),
    case("another action that sets it", "caveat_failed", root(caveats=[LIMIT]), variables={"amount": 20_000}),
    case("an action that must supply it", "caveat_failed", root(caveats=[{**LIMIT, "required_for": ["inspect"]}])),
    case(
        "a higher limit further down",
        "caveat_failed",
        W.chain({"caveats": [LIMIT]}, leaf={"caveats": [condition(at_most="99999")]}),
        action="start",
        variables={"amount": 20_000},
    ),
    start("an action that needs approval", "approval_required", TWO_PEOPLE),
    case("an ancestor's need for approval", "approval_required", W.chain({"caveats": [TWO_PEOPLE]}), action="start"),
    case("an action that needs none", None, root(caveats=[TWO_PEOPLE])),
    case("a later value", "approval_required", root(caveats=[TWO_PEOPLE]), variables={"amount": 1}),
    case("the mark of a skipped holder", None, W.chain({"caveats": [{"type": "held_by", "principal": "robot"}]})),
    start("too small to need approval", None, {**TWO_PEOPLE, "unless": [LIMIT]}, amount=5),
    start("large enough to need it", "approval_required", {**TWO_PEOPLE, "unless": [LIMIT]}, amount=20_000),
    start("no amount to excuse it", "approval_required", {**TWO_PEOPLE, "unless": [LIMIT]}),
    start("what no approval could allow", "caveat_failed", TWO_PEOPLE, LIMIT, amount=20_000),
    start("no approvals required", "caveat_failed", {**TWO_PEOPLE, "required": 0}),
    # Totals. A verifier keeps no count, so it denies what would draw
    start("a start that would draw a use", "caveat_failed", USES),
    start("a start that would draw on a budget", "caveat_failed", BUDGET, amount=5),
    start("a start that would draw zero", "caveat_failed", BUDGET, amount=0),
    start("a start with no amount for its budget", "caveat_failed", BUDGET),
    start("a negative amount for a budget", "caveat_failed", BUDGET, amount=-5),
    start("an amount in quotes for a budget", "caveat_failed", BUDGET, amount="5"),
    case("a start that would draw on an ancestor", "caveat_failed", W.chain({"caveats": [USES]}), action="start"),
    start("a start where only another action is counted", None, {**USES, "actions": ["inspect"]}),
    start("a start where only another action has a budget", None, {**BUDGET, "actions": ["inspect"]}, amount=5),
    inspect("an action that no total counts", None, USES, BUDGET),
    inspect("another variable than the budget's", None, BUDGET, note=5),
    inspect("a later amount, which could raise the total", "caveat_failed", BUDGET, amount=5),
    inspect("a later amount that is no number", "caveat_failed", BUDGET, amount=None),
    inspect("a member that could raise the total", "caveat_failed", {**BUDGET, "variable": "a.b"}, a={"b": 5}),
    inspect("every period", None, *({**USES, "per": per} for per in ("day", "week", "month", "year"))),
    inspect("totals of zero", None, {**USES, "at_most": 0}, {**BUDGET, "at_most": "0"}),
    inspect("totals that leave out their actions", None, {"type": "uses", "at_most": 1}),
    inspect("a budget that is a whole number", None, {**BUDGET, "at_most": 50_000}),
    inspect("totals that a renewal has moved", None, {**USES, "counter": COUNTER}, {**BUDGET, "counter": COUNTER}),
    inspect("uses with no bound", "caveat_failed", {"type": "uses", "actions": ["start"]}),
    inspect("uses in quotes", "caveat_failed", {**USES, "at_most": "3"}),
    inspect("uses of true", "caveat_failed", {**USES, "at_most": True}),
    inspect("a fraction of uses", "caveat_failed", {**USES, "at_most": 2.5}),
    inspect("negative uses", "caveat_failed", {**USES, "at_most": -1}),
    inspect("more uses than a double can count", "caveat_failed", {**USES, "at_most": 2**53}),
    inspect("uses of no action", "caveat_failed", {**USES, "actions": []}),
    inspect("a total's actions as one string", "caveat_failed", {**USES, "actions": "start"}),
    inspect("uses with a variable", "caveat_failed", {**USES, "variable": "amount"}),
    inspect("a budget with no variable", "caveat_failed", {"type": "budget", "at_most": "5", "actions": ["start"]}),
    inspect("a negative budget", "caveat_failed", {**BUDGET, "at_most": "-1"}),
    inspect("a budget that is a fraction and not text", "caveat_failed", {**BUDGET, "at_most": 9.5}),
    inspect("a budget with a comma", "caveat_failed", {**BUDGET, "at_most": "50,000"}),
    inspect("an unknown member in a budget", "caveat_failed", {**BUDGET, "currency": "EUR"}),
    inspect("an unknown period", "caveat_failed", {**BUDGET, "per": "quarter"}),
    inspect("a null period", "caveat_failed", {**BUDGET, "per": None}),
    inspect("a counter's name that is too short", "caveat_failed", {**BUDGET, "counter": COUNTER[1:]}),
    inspect("a counter's name that is no base64url", "caveat_failed", {**USES, "counter": "+" * 43}),
    start("a budget that could excuse approval", "approval_required", {**TWO_PEOPLE, "unless": [BUDGET]}, amount=5),
    start("uses that could excuse approval", "approval_required", {**TWO_PEOPLE, "unless": [LIMIT, USES]}, amount=5),
    start("no amount for the budget in an exception", "approval_required", {**TWO_PEOPLE, "unless": [BUDGET]}),
    case(
        "an ancestor's exception that would draw",
        "approval_required",
        W.chain({"caveats": [{**TWO_PEOPLE, "unless": [USES]}]}),
        action="start",
    ),
    start(
        "an exception that counts another action",
        "approval_required",
        {**TWO_PEOPLE, "unless": [{**USES, "actions": ["inspect"]}]},
    ),
    inspect("an action that no exception counts", None, {**TWO_PEOPLE, "unless": [USES, BUDGET]}),
    inspect("a later amount under an exception", "approval_required", {**TWO_PEOPLE, "unless": [BUDGET]}, amount=5),
    inspect("an exception that is no condition or total", "caveat_failed", {**TWO_PEOPLE, "unless": [OWN]}),
    # Own instances. A verifier does not know where an instance came from
    start("a start for its own instances", None, OWN),
    start("a start for its own instances, after a renewal", None, {**OWN, "counter": COUNTER}),
    start("own instances with an unknown member", "caveat_failed", {**OWN, "ids": ["a"]}),
    start("own instances with a counter that is a number", "caveat_failed", {**OWN, "counter": 1}),
    case("an instance of unknown origin", "caveat_failed", root(caveats=[OWN]), instance="a"),
    case("one under an ancestor's own instances", "caveat_failed", W.chain({"caveats": [OWN]}), instance="a"),
    inspect("own instances and no instance", "caveat_failed", OWN),
]
