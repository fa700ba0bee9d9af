"""Reading another server's answer, which may be of any size."""

import aiohttp


async def read_at_most(response: aiohttp.ClientResponse, limit: int) -> bytes | None:
    """The body, or None as soon as it is over `limit` bytes."""
    chunks, size, content = [], 0, response.content
    while True:
        chunks.append(chunk := await content.readany())
        if (size := size + len(chunk)) > limit:
            return None
        if not chunk or (content.at_eof() and content.exception() is None):
            return b"".join(chunks)
