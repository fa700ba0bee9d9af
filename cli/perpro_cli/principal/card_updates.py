"""Fetching a provider's newest card from its gateway."""

from perpro import Credentials, InputError, ServiceError
from perpro._clients.transport import Transport, not_a_gateway, read_document
from perpro._files.cards import MAX_SIZE, Card, read_card
from perpro._service.downloads import read_at_most

_PATIENCE = 10


async def fetch_card(gateway: str) -> Card:
    """It proves nothing by itself. The caller must compare it with the card or key that they have pinned."""
    http = Transport(gateway, Credentials(""), _PATIENCE)
    try:
        async with http.request("GET", "/card") as reply:
            if (data := await read_at_most(reply, MAX_SIZE)) is None:
                raise not_a_gateway(reply.status)
            if reply.status != 200:
                read_document(reply.status, data)
    finally:
        await http.close()
    try:
        return read_card(data.decode("latin-1").strip())
    except InputError as error:
        raise ServiceError(502, "bad_answer", f"The gateway at {gateway} gives no usable card: {error}.") from None
