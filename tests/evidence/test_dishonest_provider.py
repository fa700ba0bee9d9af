"""A provider rewrites a real file, and signs it again with its real keys. No lie may come out as proven."""

import copy
import time

from perpro import ApprovalRequest, Condition, OnlyInstances, SigningKey, Voucher, sign_approval
from perpro._core.encoding import b64decode, b64encode
from perpro._core.organisations import OrganisationKey
from perpro._core.proofs import hash_of
from perpro._evidence.wording import report_lines
from perpro._files.payloads import bare_jwk
from tests import minting
from tests.companies import Company, earlier
from tests.evidence.dispute import ABORT, ACTIONS, COMPLETE, DENIED, REFUSED, START, Forgery

BOB, DAN, EVE, ANN = (f"{name}@northwind.example" for name in ("bob", "dan", "eve", "ann"))
INVENTED = "dan.northwind@billing.example"
LIES = []


def lie(verdict, words):
    def register(change):
        LIES.append((change, verdict, words))

    return register


def start_body(amount, **more):
    return {"engine": "ruote", "workflow": "billing", "variables": {"amount": amount, "currency": "EUR"}, **more}


def approved(forgery, approver, *, is_bound=True, **changes):
    entry = forgery.entries[START]
    entry["approval_request"] |= changes
    voucher_hash = hash_of(entry["request"]["voucher"]) if is_bound else ""
    request = ApprovalRequest(**entry["approval_request"], voucher_hash=voucher_hash)
    entry["approvals"] = [sign_approval(request, forgery.dispute.northwind.keys[approver], approver=approver)]
    entry["signers"][approver] = entry["signers"][BOB]


def own_people(forgery, dispute):
    """A roster that the provider signs for its own organisation."""
    own = Company(dispute.fed, dispute.card, "billing.example").add(INVENTED, owns=["ruote/billing"])
    own.key = dispute.provider_key
    forgery.roster(own, [INVENTED])
    return own


@lie("proven", "Requests: 5 on the authority of northwind.example.")
def nothing_changed(forgery, dispute):
    approved(forgery, DAN)
    forgery.request(ABORT, path="/")


# Acts that nobody signed


@lie("failed", "The request is not signed with a key that the roster gives for bob")
def forged_act(forgery, dispute):
    forgery.request(ABORT, key=SigningKey.generate())


@lie("failed", "The request is not signed with a key that the roster gives for bob")
def a_colleagues_signature(forgery, dispute):
    forgery.request(ABORT, key=dispute.northwind.keys[DAN])


@lie("failed", "is not signed with a key that the roster gives for sam")
def forged_attempt(forgery, dispute):
    forgery.request(DENIED, key=SigningKey.generate())


@lie("failed", "the roster gives bob@northwind.example no other way")
def no_proof(forgery, dispute):
    del forgery.entries[ABORT]["request"]["proof"]


@lie("unproven", "made with a company login; the provider could make it up")
def no_proof_of_a_member_with_a_login(forgery, dispute):
    forgery.roster(dispute.northwind, ["eve"])
    forgery.request(ABORT, dispute.northwind.issue("ann", "eve", ACTIONS))
    del forgery.entries[ABORT]["request"]["proof"]


@lie("unproven", "northwind.example has not vouched for the key that signed as bob")
def own_key_under_a_members_name(forgery, dispute):
    forgery.request(ABORT, key=(own := SigningKey.generate()))
    forgery.entries[ABORT]["signers"][BOB] = {"keys": [bare_jwk(own)]}


@lie("unproven", "The roster with the keys of bob@northwind.example is not in the file")
def own_key_and_a_roster_that_is_gone(forgery, dispute):
    forgery.request(ABORT, key=SigningKey.generate())
    forgery.entries[ABORT]["signers"][BOB] = {"roster": "gone"}


@lie("failed", "is not signed with the key on its card")
def own_roster_under_the_customers_name(forgery, dispute):
    forgery.roster(impostor := Company(dispute.fed, dispute.card).add("bob"), ["bob"])
    forgery.request(ABORT, key=impostor.keys[BOB])


@lie("failed", "is not in the roster that the file gives")
def another_organisations_roster(forgery, dispute):
    forgery.roster(dispute.swift, [BOB])


@lie("failed", "was made for a provider of this name with other keys")
def roster_for_another_provider(forgery, dispute):
    forgery.roster(dispute.northwind, ["bob"], provider_key=SigningKey.generate().thumbprint)


@lie("failed", "The request is not signed with a key that the roster gives for bob")
def retired_key_on_a_request(forgery, dispute):
    retired = {"retired": [{"key": bare_jwk(dispute.northwind.keys[BOB]), "until": int(time.time()) + 60}]}
    forgery.roster(dispute.northwind, ["bob"], members={BOB: retired})


@lie("proven", "PROVEN.")
def retired_key_on_an_earlier_voucher(forgery, dispute):
    retired = [{"key": bare_jwk(dispute.northwind.keys[ANN]), "until": dispute.bobs.unverified.issued_at}]
    members = {ANN: {"owns": dispute.northwind.members[ANN]["owns"], "retired": retired}}
    forgery.roster(dispute.northwind, ["ann"], members=members)


@lie("failed", "is not signed with a key that the roster gives for ann")
def retired_key_on_a_later_voucher(forgery, dispute):
    retired = [{"key": bare_jwk(dispute.northwind.keys[ANN]), "until": dispute.bobs.unverified.issued_at - 1}]
    members = {ANN: {"owns": dispute.northwind.members[ANN]["owns"], "retired": retired}}
    forgery.roster(dispute.northwind, ["ann"], members=members)


@lie("failed", "is from before bob@northwind.example was removed")
def a_leavers_voucher(forgery, dispute):
    forgery.roster(dispute.northwind, ["ann", "bob"], left={BOB: int(time.time())})


# Signatures that were made for something else


@lie("failed", "its 'req' is not the digest")
def swapped_body(forgery, dispute):
    forgery.entries[COMPLETE]["request"]["body"] = b64encode(b'{"variables":{"note":"fine"}}')


@lie("failed", "has a line break")
def part_of_the_body_moved_to_a_header(forgery, dispute):
    forgery.request(COMPLETE, body=b'{"variables": {"paid": false}}\n')
    request = forgery.entries[COMPLETE]["request"]
    request["approval_id"], request["body"] = b64encode(b"\n" + b64decode(request["body"])[:-1]), ""


@lie("unproven", "none of the request's values")
def unbound_proof(forgery, dispute):
    forgery.request(COMPLETE, is_bound=False)


@lie("failed", "it asks to resume, and its receipt says abort")
def another_action(forgery, dispute):
    forgery.entries.pop()
    forgery.entries[-1]["receipt"] |= {"action": "abort", "outcome": "done"}


@lie("failed", "it is for another activation")
def another_activations_abort(forgery, dispute):
    forgery.entries[ABORT] = Forgery(dispute, dispute.other).entries[-1]


@lie("failed", "it must be made for 'DELETE'")
def another_activations_abort_under_this_url(forgery, dispute):
    forgery.entries[ABORT]["request"]["proof"] = dispute.other["entries"][-1]["request"]["proof"]


@lie("failed", "The same signed request is also shown as request 3")
def replayed_proof(forgery, dispute):
    forgery.entries.insert(ABORT, copy.deepcopy(forgery.entries[COMPLETE]))


@lie("failed", "The same signed request is also shown as request 3")
def replayed_proof_with_its_signature_rewritten(forgery, dispute):
    forgery.entries.insert(ABORT, again := copy.deepcopy(forgery.entries[COMPLETE]))
    signed, _, signature = again["request"]["proof"].rpartition(".")
    order, signature = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551, b64decode(signature)
    again["request"]["proof"] = (
        f"{signed}.{b64encode(signature[:32] + (order - int.from_bytes(signature[32:])).to_bytes(32))}"
    )


@lie("unproven", "far from the time on its receipt")
def request_held_back(forgery, dispute):
    forgery.entries[ABORT]["receipt"]["iat"] += 86_400


@lie("proven", "does not know whether the engine acted")
def receipt_written_long_after_a_crash(forgery, dispute):
    forgery.entries[COMPLETE]["receipt"] |= {"iat": int(time.time()) + 40 * 86_400, "outcome": "unknown"}


@lie("unproven", "far from the time on its receipt")
def start_found_long_after_a_crash(forgery, dispute):
    forgery.entries[START]["receipt"]["iat"] += 40 * 86_400


@lie("unproven", "It had no effect, and cannot be judged")
def refusal_of_what_is_no_change(forgery, dispute):
    forgery.request(REFUSED, path="/resume/now")


@lie("failed", "the key does not open the seal")
def swapped_ancestors(forgery, dispute):
    forgery.request(DENIED, dispute.northwind.delegate(dispute.northwind.issue("ann", "bob"), dispute.swift["sam"]))
    forgery.entries[COMPLETE]["seals"] = forgery.entries[DENIED]["seals"]


@lie("failed", "does not open all of its ancestors")
def hidden_ancestors(forgery, dispute):
    forgery.entries[COMPLETE]["seals"] = []


@lie("failed", "for whom they could not act")
def somebody_elses_voucher(forgery, dispute):
    forgery.roster(dispute.northwind, ["dan"])
    forgery.request(ABORT, by=DAN)


@lie("proven", "dan@northwind.example acted for bob@northwind.example.")
def a_deputy(forgery, dispute):
    forgery.roster(
        dispute.northwind, ["dan"], members=(all_ := dispute.northwind.members) | {DAN: all_[DAN] | {"acts_for": [BOB]}}
    )
    forgery.request(ABORT, by=DAN)


# Genuine requests that should have been refused


def under(forgery, dispute, parent, issuer, **changes):
    """An abort by bob, with a link that ignores the library's manners."""
    held = parent.unverified
    sealed = minting.fold(parent.token, dispute.sealing_key.public())
    claims = {"iat": held.issued_at, "exp": held.expires_at, "actions": ["abort"], "parent": sealed, **changes}
    token = minting.sign(minting.claims(issuer, BOB, **claims), dispute.northwind.keys[issuer])
    forgery.roster(dispute.northwind, ["eve"])
    forgery.request(ABORT, Voucher(token))


@lie("failed", "the voucher did not allow it: it does not grant abort")
def refusal_shown_as_done(forgery, dispute):
    forgery.entries[DENIED]["receipt"]["outcome"] = "done"


@lie("failed", "eve@northwind.example passed on more than they held")
def wider_than_its_parent(forgery, dispute):
    under(forgery, dispute, dispute.northwind.issue("ann", "eve"), EVE)


@lie("failed", "eve@northwind.example passed on more than they held")
def deeper_than_allowed(forgery, dispute):
    under(forgery, dispute, dispute.northwind.issue("ann", "eve", ACTIONS, depth=0), EVE)


@lie("failed", "passed on a voucher that was for bob")
def grafted_ancestor(forgery, dispute):
    under(forgery, dispute, dispute.bobs, EVE)


@lie("failed", "a restriction that this perpro does not know")
def unknown_caveat(forgery, dispute):
    under(forgery, dispute, dispute.northwind.issue("ann", "eve", ACTIONS), EVE, caveats=[{"type": "weekdays"}])


@lie("failed", "bob@northwind.example was no owner")
def root_of_no_owner(forgery, dispute):
    forgery.request(ABORT, dispute.northwind.issue("bob", "bob", ACTIONS))


@lie("failed", "An activation belongs to one customer")
def another_customers_owner(forgery, dispute):
    forgery.roster(dispute.globex, ["gus"])
    forgery.request(ABORT, dispute.globex.issue("gus", "gus", ACTIONS))


@lie("failed", "it is for the workflow payroll")
def another_workflow(forgery, dispute):
    members = dispute.northwind.members
    owns = [*members[ANN]["owns"], {"engine": "ruote", "workflow": "payroll"}]
    forgery.roster(dispute.northwind, ["ann"], members=members | {ANN: members[ANN] | {"owns": owns}})
    forgery.request(ABORT, dispute.northwind.issue("ann", "bob", ACTIONS, workflow="payroll"))


@lie("failed", "it had expired on")
def expired_voucher(forgery, dispute):
    with earlier(9_000):
        voucher = dispute.northwind.issue("ann", "bob", ACTIONS, valid_for="1h")
    forgery.request(ABORT, voucher)


@lie("proven", "The voucher did not allow it: it had expired on")
def expired_voucher_that_was_refused(forgery, dispute):
    with earlier(7_200):
        voucher = dispute.northwind.issue("ann", "bob", ACTIONS, valid_for="1h")
    forgery.request(ABORT - 1, voucher)


@lie("failed", "it is for no instances but another")
def another_instances_voucher(forgery, dispute):
    forgery.request(ABORT, dispute.northwind.issue("ann", "bob", ["abort"], caveats=[OnlyInstances(["another"])]))


@lie("failed", "currency is")
def broken_condition(forgery, dispute):
    forgery.request(COMPLETE, body={"variables": {"currency": "USD"}})


@lie("failed", "at most 100000 in all")
def more_than_the_whole_budget(forgery, dispute):
    forgery.request(START, body=start_body(100_001))
    approved(forgery, DAN, variables='{"amount":100001,"currency":"EUR"}', detail="POST /activations")


@lie("failed", "the request's body cannot be read")
def body_with_two_readings(forgery, dispute):
    forgery.request(COMPLETE, body=b'{"variables": {"currency": "USD", "currency": "EUR"}}')


@lie("unproven", "only if the provider put its value in certain variables")
def signal_that_could_break_a_condition(forgery, dispute):
    voucher = dispute.northwind.issue("ann", "bob", ACTIONS, caveats=[Condition("amount", at_most=5)])
    forgery.request(COMPLETE, voucher, action="signal", path="/signals/a%2Fb", body={"value": 6})


@lie("proven", 'send the signal "activations" with the value 5')
def signal_that_meets_every_condition(forgery, dispute):
    voucher = dispute.northwind.issue("ann", "bob", ACTIONS, caveats=[Condition("amount", at_most=5)])
    forgery.request(COMPLETE, voucher, action="signal", path="/signals/activations", body={"value": 5})


# Approvals


@lie("failed", "it lacks an approval")
def dropped_approval(forgery, dispute):
    forgery.unapproved()


@lie("failed", "it lacks an approval")
def approval_of_someone_who_was_not_named(forgery, dispute):
    approved(forgery, EVE)


@lie("failed", "is of their own request")
def own_approval(forgery, dispute):
    approved(forgery, BOB)


@lie("failed", "its values are not those of the request which was made")
def approval_of_other_values(forgery, dispute):
    forgery.request(START, body=start_body(99_000, vouchers=[dispute.sams.token]))


@lie("failed", "its 'detail' is not that of the request")
def approval_of_another_hand_over(forgery, dispute):
    approved(forgery, DAN, detail="POST /activations")


@lie("failed", "The approval of dan@northwind.example is for another request")
def approval_with_its_request_rewritten(forgery, dispute):
    forgery.request(START, body=start_body(99_000, vouchers=[dispute.sams.token]))
    forgery.entries[START]["approval_request"]["variables"] = '{"amount":99000,"currency":"EUR"}'


@lie("failed", "was not valid at that time")
def expired_approval(forgery, dispute):
    with earlier(9_000):
        approved(forgery, DAN)


@lie("unproven", "is dated far from the request")
def approval_within_the_most_leeway(forgery, dispute):
    with earlier(-3_000):
        approved(forgery, DAN)


@lie("unproven", "an approval by dan.northwind@billing.example, whom the voucher does not name")
def invented_approver(forgery, dispute):
    entry, own = forgery.entries[START], own_people(forgery, dispute)
    request = ApprovalRequest(**entry["approval_request"], voucher_hash=hash_of(entry["request"]["voucher"]))
    entry["approvals"].append(sign_approval(request, own.keys[INVENTED], approver=INVENTED))


@lie("unproven", "names the voucher, but not its ancestors")
def approval_of_the_first_release(forgery, dispute):
    approved(forgery, DAN, is_bound=False)


# The history as a whole


@lie("unproven", "The history has no start")
def dropped_start(forgery, dispute):
    del forgery.entries[START]


@lie("unproven", "has no request that aborted it")
def dropped_abort(forgery, dispute):
    del forgery.entries[ABORT]


@lie("failed", "started more than once")
def second_start(forgery, dispute):
    forgery.entries.append(Forgery(dispute, dispute.other).entries[START])


@lie("failed", "started more than once")
def second_start_of_unknown_outcome(forgery, dispute):
    forgery.entries.append(Forgery(dispute, dispute.other).entries[START])
    forgery.entries[-1]["receipt"]["outcome"] = "unknown"


@lie("failed", "The start is not shown as done")
def start_of_unknown_outcome(forgery, dispute):
    forgery.entries[START]["receipt"]["outcome"] = "unknown"


@lie("unproven", "The start is not the first request")
def late_start(forgery, dispute):
    forgery.entries.append(forgery.entries.pop(START))


@lie("failed", "a key that is not on the card of billing.example")
def another_receipt_key(forgery, dispute):
    forgery.key = SigningKey.generate()


@lie("failed", "The card in the file is not signed with the key on the given card")
def another_receipt_key_on_a_card_of_its_own(forgery, dispute):
    forgery.key, impostor = SigningKey.generate(), OrganisationKey("billing.example", SigningKey.generate())
    forgery.file["card"] = dispute.provider_card(impostor, forgery.key).token


@lie("failed", "The file has the card of other.example")
def another_receipt_key_under_another_name(forgery, dispute):
    forgery.key, impostor = SigningKey.generate(), OrganisationKey("other.example", SigningKey.generate())
    forgery.file["card"] = dispute.provider_card(impostor, forgery.key).token


@lie("proven", "billing.example has sealed it")
def another_receipt_key_on_a_later_card(forgery, dispute):
    forgery.key, later = SigningKey.generate(), dispute.provider_key.succeeded_by(SigningKey.generate())
    forgery.file["card"] = dispute.provider_card(later, forgery.key).token


@lie("failed", "is not a known key")
def words_that_nobody_checks(forgery, dispute):
    forgery.entries[ABORT]["note"] = "ann agreed by telephone"


async def test_both_implementations_see_through_each_lie(dispute):
    for change, expected, words in LIES:
        change(forgery := Forgery(dispute), dispute)

        verdict, text = dispute.judge(forgery.signed())

        assert (verdict, words in text) == (expected, True), f"{change.__name__}\n{text}"


async def test_the_providers_own_people_never_pass_for_a_customer(dispute):
    own = own_people(forgery := Forgery(dispute), dispute)
    del forgery.entries[1:]
    forgery.seal["state"] = "active"
    forgery.unapproved()
    forgery.request(START, own.issue(INVENTED, INVENTED), key=own.keys[INVENTED], body=start_body(999_999))
    invented, (provider, northwind, _, globex) = forgery.signed(), dispute.cards

    verdict, text = dispute.judge(invented, [provider, northwind])
    assert verdict == dispute.report(invented).files[0].acts[0].verdict == "unproven"
    assert "Nothing in it is vouched for by the card of northwind.example." in text
    assert "No request in the file rests on the authority of northwind.example." in text
    verdict, text = dispute.judge(invented, [provider])
    assert verdict == "proven"
    assert "It rests on the authority of billing.example, the provider itself." in text
    assert text.endswith("Requests: 1 on the authority of billing.example, the provider itself.")
    verdict, text = dispute.judge(dispute.other, [provider, northwind, globex])
    assert (verdict, "Nothing in it is vouched for by the card of globex.example." in text) == ("proven", True)

    next(change for change, _, _ in LIES if change.__name__ == "invented_approver")(added := Forgery(dispute), dispute)
    assert dispute.report(added.signed()).files[0].acts[START].approvers == [DAN]


async def test_kept_receipts_and_other_files_expose_what_one_file_cannot(dispute):
    (short := Forgery(dispute)).entries.pop()
    short.seal["state"] = "active"
    del (gapped := Forgery(dispute)).entries[DENIED]
    swapped = Forgery(dispute)
    swapped.entries[1:3] = reversed(swapped.entries[1:3])
    (denying := Forgery(dispute)).entries[COMPLETE]["receipt"]["outcome"] = "failed"

    for forgery, kept, words in (
        (short, ABORT, f"request 5 was one by {BOB} to abort"),
        (gapped, ABORT, "The file leaves it out."),
        (gapped, COMPLETE, "the history was rewritten"),
        (swapped, ABORT, "the history was rewritten"),
        (denying, COMPLETE, "with the outcome done. The file has another receipt"),
    ):
        file = forgery.signed()
        assert dispute.judge(file)[0] == "proven"
        verdict, text = dispute.judge(file, receipts=[dispute.receipts[kept]])
        assert (verdict, words in text) == ("failed", True), text
        assert "has another history" in dispute.report(dispute.file, file).files[1].faults[0]
    (whole := Forgery(dispute)).seal["state"] = "active"
    cut = (file := whole.signed()) | {"entries": file["entries"][:-1]}
    for later, verdict in ((0, "proven"), (3_600, "failed")):
        claims = whole.seal | {"entries": 4, "iat": whole.entries[-1]["receipt"]["iat"] + later}
        content = {name: part for name, part in cut.items() if name != "seal"}
        assert dispute.report(file, whole.signer().evidence(content, claims)).verdict == verdict
    assert "out of order at request 2" in dispute.judge(gapped.signed(renumbering=False))[1]

    (twice := Forgery(dispute, dispute.other)).entries[START] = Forgery(dispute).entries[START]
    assert dispute.judge(twice.signed())[0] == "proven"
    assert "The same signed request is also" in "".join(report_lines(dispute.report(dispute.file, twice.signed())))
    verdict, text = dispute.judge(twice.signed(), receipts=[dispute.receipts[START]])
    assert (verdict, f"started another activation, {dispute.id}" in text) == ("failed", True)
    twice.request(START)
    assert "The same approval is also" in "".join(report_lines(dispute.report(dispute.file, twice.signed())))
