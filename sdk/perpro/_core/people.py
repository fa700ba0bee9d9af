"""Names that share a key are one person. Whoever has that key can sign as any of them.

Any organisation can list anyone's public key. So a member is one person only with names of the member's own tenant.
"""

from collections.abc import Iterable, Iterator

from perpro._core.claims import Claims
from perpro._core.principals import Principals
from perpro._core.rosters import Member


class People:
    def __init__(self, principals: Principals) -> None:
        self._principals = principals

    def names_of(self, names: Iterable[str]) -> set[str]:
        """`names`, and every other name of the same people."""
        found, keys_seen = set(names), set[tuple[str, str, bool]]()
        waiting = list(found)
        while waiting:
            new = set(self._sharing_a_key_with(waiting.pop(), keys_seen)) - found
            found |= new
            waiting += new
        return found

    def still_meant(self, names: Iterable[str], link: Claims) -> frozenset[str]:
        """Without those who have left since it was first granted. Whoever has such a name now is someone else."""
        written_at = link.issued_at if link.not_before is None else min(link.issued_at, link.not_before)  # if renewed
        return frozenset(name for name in names if written_at > self._principals.left_at(name))

    def count(self, names: Iterable[str]) -> int:
        return len({min(self.names_of({name})) for name in names})

    def _sharing_a_key_with(self, name: str, keys_seen: set[tuple[str, str, bool]]) -> Iterator[str]:
        principals = self._principals
        if (principal := principals.get(name)) is None:
            return
        tenant, is_member = principals.tenant_of(name), isinstance(principal, Member)
        for key in principal.all_keys if isinstance(principal, Member) else principal.keys:
            if (seen := (thumbprint := key.thumbprint, tenant, is_member)) in keys_seen:
                continue
            keys_seen.add(seen)
            for other in principals.in_file_with(thumbprint):
                if not is_member or principals.tenant_of(other) == tenant:
                    yield other
            if member := principals.member_with(thumbprint, principals.roster_of_tenant(tenant)):
                yield member
