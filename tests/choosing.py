"""Which tests `make test-quick` runs, and in which order `make test` hands them to its workers."""

from collections import Counter, defaultdict

import pytest

_SLOW_FIXTURES = {"launcher", "forks", "browser"}
_FEDERATIONS_PER_FILE = 2
_SLOW_ONES_BEGUN_BY = 0.7
_LONGEST_GROUPS = ("test_handler", "jbpm", "operaton", "test_demo", "test_delegate", "test_subcontractors")


def _is_slow(item):
    return bool(item.get_closest_marker("slow") or _SLOW_FIXTURES.intersection(item.fixturenames))


def _needs_postgres(item):
    store = item.callspec.params.get("store") if hasattr(item, "callspec") else None
    return store in ("postgres", "pgbouncer") or "postgres" in item.fixturenames


def quick(items):
    """The first case of each test that is not slow, on SQLite. Of a file's tests with a federation, the first few."""
    firsts = {}
    for item in items:
        if not _is_slow(item) and not _needs_postgres(item):
            firsts.setdefault((item.path, item.originalname), item)
    chosen, federations = [], Counter()
    for item in firsts.values():
        federations[item.path] += "fed" in item.fixturenames
        if "fed" not in item.fixturenames or federations[item.path] <= _FEDERATIONS_PER_FILE:
            chosen.append(item)
    return chosen


def spread(items):
    """Slow tests come early, so that none is left running alone, but apart, so that they do not starve each other."""
    slow, served, small = defaultdict(list), [], []
    for item in items:
        if _is_slow(item):
            group = item.get_closest_marker("xdist_group")
            slow[group.args if group else item].append(item)
        elif "fed" in item.fixturenames:
            served.append(item)
        else:
            item.add_marker(pytest.mark.xdist_group(str(item.path)))  # a file's keys and caches are then made once
            small.append(item)
    step = _SLOW_ONES_BEGUN_BY * len(served) / (len(slow) or 1)
    places = {item: turn * step for turn, together in enumerate(slow.values()) for item in together}
    places |= {item: place for place, item in enumerate(served + small)}
    return sorted(places, key=places.get)


def longest_first(items):
    """Of the groups on real engines, so that the workers end together. Within a group, the order stays."""

    def place(item):
        (group,) = item.get_closest_marker("xdist_group").args
        return _LONGEST_GROUPS.index(group) if group in _LONGEST_GROUPS else len(_LONGEST_GROUPS)

    return sorted(items, key=place)
