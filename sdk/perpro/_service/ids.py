"""Ids for stored records."""

import secrets
import time


def new_id() -> str:
    """32 hex digits that sort by the time they were made, so that an id is also a paging cursor."""
    return f"{time.time_ns() // 1000:014x}{secrets.token_hex(9)}"


def time_of(record_id: str) -> int:
    """When it was made, in seconds since the epoch."""
    return int(record_id[:14], 16) // 1_000_000
