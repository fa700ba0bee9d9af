"""A request's body, unpacked if it came compressed. Proofs, caveats and evidence all speak of the unpacked bytes."""

import zlib

from aiohttp import web

from perpro import InputError, ServiceError
from perpro._core.errors import quote

_CODINGS = ("gzip", "x-gzip", "deflate")
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS
# A body is parsed before its sender is known, so a few bytes must not buy the time that a megabyte takes.
_ALWAYS_UNPACKED, _MOST_GROWTH = 1 << 16, 50


async def content_of(request: web.Request, most: int) -> bytes:
    if not request.body_exists:
        return b""
    data = await request.read()
    listed = ",".join(request.headers.getall("Content-Encoding", ())).lower().replace(",", " ").split()
    if not data or not (codings := [coding for coding in listed if coding != "identity"]):
        return data
    if len(codings) > 1 or codings[0] not in _CODINGS:
        message = f"The body is compressed with {quote(', '.join(codings))}. Send it as it is, or with gzip or deflate."
        raise ServiceError(415, "bad_request", message)
    return _unpacked(data, min(most, max(_ALWAYS_UNPACKED, _MOST_GROWTH * len(data))))


def _unpacked(data: bytes, most: int) -> bytes:
    stream = zlib.decompressobj(_GZIP_OR_ZLIB)
    try:
        content = stream.decompress(data, most + 1)
    except zlib.error:
        raise InputError("the body is damaged, or not compressed as its Content-Encoding says") from None
    if len(content) > most:
        message = f"From a compressed body of this size the gateway takes at most {most:,} bytes. Send it uncompressed."
        raise ServiceError(413, "body_too_large", message)
    if not stream.eof or stream.unused_data:
        raise InputError("the compressed body is cut off, or has more behind its end")
    return content
