"""A chain that the verifier has opened, and the fault that stops one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pydantic_core import to_json

from perpro._core.caveats import Caveat, FourEyes, HeldBy, caveat_from_json, totals_in
from perpro._core.claims import Claims
from perpro._core.errors import Denied, InputError, Reason
from perpro._core.revocations import revocation_key


@dataclass(slots=True)
class SignedLink:
    """What is kept of a link once its signature holds. No token can be rebuilt from it."""

    digest: bytes
    claims: Claims
    caveats: tuple[Caveat, ...]
    unknown_caveat: str | None
    """Why one of the caveats cannot be read."""
    stamp: bytes
    """That of its issuer's entry, when the signature was checked."""

    @classmethod
    def of(cls, digest: bytes, claims: Claims, stamp: bytes = b"") -> "SignedLink":
        if not claims.caveats:
            return cls(digest, claims, (), None, stamp)
        try:
            return cls(digest, claims, tuple(map(caveat_from_json, claims.caveats)), None, stamp)
        except InputError as error:
            return cls(digest, claims, (), str(error), stamp)

    def replaced(self) -> list[Claims]:
        """The vouchers of its issuer that a renewal has put this link in the place of, oldest grant first."""
        found = (caveat.replaced(self.claims) for caveat in self.caveats if isinstance(caveat, HeldBy))
        return [claims for claims in found if claims is not None]


class Chain:
    """Links that passed steps 3 to 6, leaf first. Only the verifier makes one.

    It says nothing yet about time, revocation or any request.
    """

    __slots__ = (
        "caveats",
        "claims",
        "has_approvals",
        "has_totals",
        "leaf",
        "links",
        "revocable_as",
        "starts_at",
        "summary",
        "tenant",
        "unreadable",
    )

    def __init__(self, links: Sequence[SignedLink], tenant: str) -> None:
        self.links = links
        self.tenant = tenant
        self.claims = [link.claims for link in links]
        self.leaf = self.claims[0]
        # What each request needs of all the links, gathered once, so that depth costs a request nothing.
        self.caveats: list[tuple[Claims, Caveat]] = []
        self.unreadable: list[SignedLink] = []
        self.starts_at, self.has_totals, self.has_approvals = 0, False, False
        keys = []
        for link in links:
            claims = link.claims
            keys.append(revocation_key(claims.issuer, claims.id))
            if claims.issued_at > self.starts_at:
                self.starts_at = claims.issued_at
            if claims.not_before is not None and claims.not_before > self.starts_at:
                self.starts_at = claims.not_before
            if link.unknown_caveat is not None:
                self.unreadable.append(link)
            for caveat in link.caveats:
                self.caveats.append((claims, caveat))
                self.has_totals |= bool(totals_in(caveat))
                self.has_approvals |= isinstance(caveat, FourEyes)
                if isinstance(caveat, HeldBy) and (old := caveat.replaced(claims)) is not None:
                    keys.append(revocation_key(old.issuer, old.id))
        self.revocable_as = frozenset(keys)
        self.summary: bytes | None = None
        """Its `summarise`, once it has been seen again."""


def summarise(claims: Iterable[Claims]) -> bytes:
    """Who passed the right to whom, as JSON for the operator's record."""
    links = [{"jti": link.id, "iss": link.issuer, "sub": link.subject, "exp": link.expires_at} for link in claims]
    return to_json(links, ensure_ascii=True)


class Fault(Denied):
    """A denial, with a second account for the operator that may name what the holder must not learn."""

    def __init__(self, reason: Reason, message: str, *, at: Claims | None = None, note: str = "") -> None:
        super().__init__(reason, message)
        self.at = at
        self.note = note
        self.opened: Sequence[Claims] = ()
        """If it stopped a chain from being opened: the links met until then, leaf first."""

    @property
    def step(self) -> int:
        """The step of the verification that failed."""
        return next(step for step, reasons in enumerate(_REASONS_BY_STEP, 1) if self.reason in reasons)


_REASONS_BY_STEP = (
    (Reason.MALFORMED, Reason.TOO_LARGE, Reason.TOO_DEEP),
    (Reason.BAD_CREDENTIALS, Reason.WRONG_SUBJECT),
    (Reason.BAD_SIGNATURE,),
    (Reason.BROKEN_CHAIN,),
    (Reason.RIGHTS_EXCEEDED,),
    (Reason.UNTRUSTED_ROOT,),
    (Reason.REVOKED, Reason.EXPIRED, Reason.NOT_YET_VALID),
    (Reason.WRONG_TARGET, Reason.ACTION_NOT_GRANTED, Reason.CAVEAT_FAILED, Reason.APPROVAL_REQUIRED),
)
