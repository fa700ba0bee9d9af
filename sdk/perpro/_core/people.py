"""Names that share a key are one person. Whoever has that key can sign as any of them."""

from collections.abc import Iterable
from functools import cached_property

from perpro._core.trust import Trust


class People:
    def __init__(self, trust: Trust) -> None:
        self._trust = trust

    def names_of(self, names: Iterable[str]) -> set[str]:
        """`names`, and every other name of the same people."""
        return {alias for name in names for alias in self._aliases.get(name, (name,))}

    def count(self, names: Iterable[str]) -> int:
        return len({min(self._aliases.get(name, (name,))) for name in names})

    @cached_property
    def _aliases(self) -> dict[str, set[str]]:
        """Only for those with several names. Made when first asked for, since most requests never need it."""
        first_owner: dict[str, str] = {}
        groups: dict[str, set[str]] = {}
        for name, principal in self._trust.principals.items():
            for key in principal.keys:
                if (other := first_owner.setdefault(key.thumbprint, name)) != name:
                    small, large = sorted((groups.setdefault(one, {one}) for one in (name, other)), key=len)
                    large |= small
                    groups.update(dict.fromkeys(small, large))
        return groups
