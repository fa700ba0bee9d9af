"""Approvals: one person's signature on one request."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import astuple, dataclass

from perpro._core import jose
from perpro._core.chain import Chain
from perpro._core.encoding import b64encode, dump_exact, dump_json
from perpro._core.errors import InputError
from perpro._core.keys import SealingKey
from perpro._core.names import composed
from perpro._core.principals import keys_at
from perpro._core.request import Request
from perpro._core.statements import Statement, check_current
from perpro._core.verifier import ChainVerifier

TYP = "approval+jwt"
MAX_LIFETIME = 3_600
MAX_APPROVALS = 16
_DIGESTED = 12  # the fields from `id` to `detail`
_CLAIMS = {"jti", "iss", "iat", "exp", "req"}
_PADDED_TO = 768  # or its length would tell that of the approver's name


@dataclass(frozen=True, kw_only=True, slots=True)
class ApprovalRequest:
    """One request, whole. An approval signs its `digest` and `voucher_hash`, so what is shown is what is signed."""

    id: str
    """Chosen by the requester. However many approve it, a request is allowed once."""
    presenter: str
    subject: str
    voucher_issuer: str
    voucher_id: str
    engine: str
    workflow: str
    action: str
    instance: str
    variables: str
    """As JSON, with every number as it was written."""
    unnamed: str
    """Values that the engine may put in any variable, as a JSON list."""
    detail: str
    voucher_hash: str = ""
    """Stands for the voucher's whole chain, and so for its tenant. Empty from a sidecar of the first release."""
    tenant: str = ""
    """The organisation for which the request is made. Empty if whoever named this approver cannot know it."""

    @property
    def digest(self) -> str:
        return b64encode(hashlib.sha256(dump_json(astuple(self)[:_DIGESTED])).digest())


def approval_request_for(request: Request, chain: Chain, presenter: str, request_id: str) -> ApprovalRequest:
    return ApprovalRequest(
        id=request_id,
        presenter=presenter,
        subject=chain.leaf.subject,
        voucher_issuer=chain.leaf.issuer,
        voucher_id=chain.leaf.id,
        engine=request.engine,
        workflow=request.workflow,
        action=request.action,
        instance=request.instance or "",
        variables=dump_exact(request.variables, sort_keys=True),
        unnamed=dump_exact(request.unnamed, sort_keys=True),
        detail=request.detail,
        voucher_hash=b64encode(chain.links[0].digest),
    )


def check_approval(token: str, request: ApprovalRequest, verifier: ChainVerifier, now: float, bound_only: bool) -> str:
    """Gives the approver. `token` is bare, or sealed to the engine so that the requester cannot see who signed.

    An approval with no `ath`, as the first release signs, is bound to its chain by the seal if it has one.
    """
    return _check_opened(*_opened(token, verifier), request, verifier, now, bound_only)


def _opened(token: str, verifier: ChainVerifier) -> tuple[str, str]:
    """The bare approval, and the voucher's hash if that was sealed with it."""
    if token.count(".") != 4:
        return token, ""
    opened = jose.decrypt(token, verifier.sealing_keys)
    bare, _, sealed_for = (opened[1].decode("latin-1").rstrip() if opened else "").partition(" ")
    return bare, sealed_for


def _check_opened(
    token: str, sealed_for: str, request: ApprovalRequest, verifier: ChainVerifier, now: float, bound_only: bool
) -> str:
    statement = Statement.parse(token, TYP)
    approver, leeway = composed(statement.text("iss")), verifier.limits.leeway
    principal, issued_at = verifier.principals.get(approver), statement.time("iat")
    if principal is None or not statement.is_signed_by(keys_at(principal, issued_at)):
        raise InputError("it is not signed by a registered key of its issuer")
    if issued_at <= verifier.principals.left_at(approver):
        raise InputError("it is from before its issuer was removed")
    if statement.unverified.keys() - {"ath"} != _CLAIMS or statement.text("req") != request.digest:
        raise InputError("it is for another request")
    if bound_only and "ath" not in statement.unverified:
        raise InputError("it has no 'ath', which this sidecar requires; upgrade the program that signed it")
    if statement.unverified.get("ath", sealed_for or request.voucher_hash) != request.voucher_hash:
        raise InputError("it is for another voucher")
    if approver in verifier.people.names_of({request.presenter, request.subject}):
        raise InputError("nobody can approve their own request")
    if (expires_at := statement.time("exp")) - issued_at > MAX_LIFETIME:
        raise InputError("it is valid for more than an hour")
    check_current(issued_at, expires_at, now, leeway)
    return approver


def approvals_by_approver(
    tokens: Iterable[str], request: ApprovalRequest, verifier: ChainVerifier, now: float, bound_only: bool
) -> dict[str, str]:
    """Each as it was signed. An approval that fails its check simply does not count."""
    found: dict[str, str] = {}
    for token in tokens:
        with suppress(InputError):
            bare, sealed_for = _opened(token, verifier)
            found[_check_opened(bare, sealed_for, request, verifier, now, bound_only)] = bare
    return found


def seal_approval(token: str, request: ApprovalRequest, key: SealingKey) -> str:
    text = f"{token} {request.voucher_hash}".encode()
    return jose.encrypt(text.ljust(-(-len(text) // _PADDED_TO) * _PADDED_TO), key)
