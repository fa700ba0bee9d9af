"""HAL resources as text. Most of an activation's reply is its links, and those differ only in the id."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from perpro._core.encoding import dump_exact


class Written(NamedTuple):
    members: str
    """All but the links, in JSON without the braces."""
    links: str
    """In the same form."""
    prefixes: frozenset[str]
    """Those of its link relations, and of the relations of what it embeds."""

    def embedded(self) -> str:
        return f'{{"_links":{{{self.links}}},{self.members}}}'

    def alone(self, root: str) -> str:
        """The links come last, where a person reading with curl expects them."""
        links = f"{self.links},{_curies(root, self.prefixes)}".strip(",")
        return f'{{{self.members}{"," if self.members else ""}"_links":{{{links}}}}}'


def members_of(document: Mapping[str, Any]) -> str:
    return dump_exact(document)[1:-1]


def prefixes_of(rels: Iterable[str]) -> frozenset[str]:
    return frozenset(rel.partition(":")[0] for rel in rels if ":" in rel)


@functools.lru_cache(64)
def _curies(root: str, prefixes: frozenset[str]) -> str:
    curies = [{"name": name, "href": f"{root}/rels/{name}/{{rel}}", "templated": True} for name in sorted(prefixes)]
    return members_of({"curies": curies}) if curies else ""
