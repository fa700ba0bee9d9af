"""The OpenAPI document, made from the table of operations and the models that the handlers use."""

import functools
import re
from importlib.metadata import version
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import JsonSchemaMode, models_json_schema

from perpro._service.problems import Problem
from perpro_gateway.http import hal, operations
from perpro_gateway.http.operations import Operation

Json = dict[str, Any]

_OBJECT = {"type": "object"}
_DPOP = (
    "RFC 9449, with the voucher as the token. The optional claim `req` is the base64url SHA-256 of the raw query, "
    "the Idempotency-Key, the Approval-Id and the body, joined by line feeds."
)
_TEXT = {"type": "string"}
_RECEIPT = {
    "Receipt": {
        "description": "The provider's signed word on what came of the request, as a JWS. Never on a denial or a 404.",
        "schema": _TEXT,
    }
}
_PUBLIC = {
    "/": ("index", "The engines, and where to read on", hal.MEDIA_TYPE),
    "/rels": ("rels", "Every link relation", hal.MEDIA_TYPE),
    "/rels/{prefix}/{name}": ("rel", "One link relation", hal.MEDIA_TYPE),
    "/openapi.json": ("openapi", "This document", "application/json"),
    "/engines/{engine}/sealing-keys": (
        "sealing_keys",
        "Public sealing keys; seal to the first",
        "application/jwk-set+json",
    ),
    "/card": (
        "card",
        "The provider's card, which proves nothing unless it descends from a pinned one",
        "application/jwt",
    ),
    "/console": ("console", "The web console", "text/html"),
    "/console/{file}": ("console_file", "One of its files", "*/*"),
    "/healthz": ("healthz", "Whether the gateway is running", "application/json"),
    "/readyz": ("readyz", "Whether its database, sidecars and engines all answer", "application/json"),
}
_LINKS = {
    "type": "object",
    "description": "What the caller may do next: engine capability ∩ state ∩ voucher.",
    "properties": {"curies": {"type": "array", "items": _OBJECT}},
    "additionalProperties": {"$ref": "#/components/schemas/HalLink"},
}


@functools.cache
def openapi_document() -> Json:
    paths: Json = {}
    for operation in operations.ALL:
        paths.setdefault(operation.path, {})[operation.method.lower()] = _operation(operation)
    for path, (name, title, media_type) in _PUBLIC.items():
        responses = {"200": {"description": title, "content": {media_type: {"schema": _OBJECT}}}}
        paths[path] = {"get": _entry(name, title, "public", _path_parameters(path), [], responses)}
    return {
        "openapi": "3.1.0",
        "info": {"title": "perpro gateway", "version": version("perpro")},
        "paths": paths,
        "components": {
            "schemas": _schemas(),
            "securitySchemes": {
                "credentials": {"type": "http", "scheme": "basic", "description": "A principal and its secret."},
                "dpop": {"type": "http", "scheme": "dpop", "description": _DPOP},
                "login": {"type": "http", "scheme": "bearer", "description": "A JWT from the company's provider."},
                "voucher": {"type": "apiKey", "in": "header", "name": "Voucher", "description": "A compact token."},
            },
        },
    }


def _schemas() -> Json:
    models: dict[type[BaseModel], JsonSchemaMode] = {Problem: "serialization"}
    models |= {operation.body: "validation" for operation in operations.ALL if operation.body}
    models |= {operation.reply: "serialization" for operation in operations.ALL if operation.reply}
    schemas: Json = models_json_schema(list(models.items()), ref_template="#/components/schemas/{model}")[1]["$defs"]
    for schema in schemas.values():
        if "_links" in schema.get("properties", ()):
            schema["properties"]["_links"] = _LINKS
    return schemas


def _operation(operation: Operation) -> Json:
    parameters = _path_parameters(operation.path)
    if operation.page:
        limit = {"type": "integer", "minimum": 1, "maximum": hal.MAX_PAGE, "default": hal.DEFAULT_PAGE}
        parameters += [
            {"name": "limit", "in": "query", "schema": limit},
            {"name": "after", "in": "query", "schema": _TEXT},
        ]
    if operation in (operations.INBOX, operations.REVOCATIONS, operations.ME):
        parameters.append({"name": "engine", "in": "query", "schema": _TEXT})
    if operation is operations.START:
        parameters.append(
            {"name": "Idempotency-Key", "in": "header", "schema": {**_TEXT, "minLength": 1, "maxLength": 255}}
        )
    if operation.action:
        parameters += [{"name": name, "in": "header", "schema": _TEXT} for name in ("Approval-Id", "Approval")]
    success: Json = {"description": "Done."}
    if operation is operations.WATCH:
        success = {"description": "Each event's data is an InboxItem.", "content": {"text/event-stream": {}}}
    elif operation is operations.EVIDENCE:
        success = {"description": "An evidence file.", "content": {"application/json": {"schema": _OBJECT}}}
    elif operation.status != 204:
        success["content"] = {hal.MEDIA_TYPE: {"schema": _reply_schema(operation)}}
    if operation in operations.CHANGES:
        success["headers"] = _RECEIPT
    responses = {str(operation.status): success}
    if operation in (operations.PAUSE, operations.RESUME):
        responses["202"] = {**success, "description": "The engine has queued it, and not yet acted."}
    voucher: Json = {"voucher": []} if operation.action or operation.takes_voucher else {}
    security: list[Json] = [{"dpop": []}, {"credentials": [], **voucher}, {"login": [], **voucher}]
    security = [] if operation.is_anonymous else security
    prefix, _, name = operation.rel.partition(":")
    entry = _entry(f"{prefix}_{name}", operation.title, prefix, parameters, security, responses)
    if operation in operations.CHANGES:
        entry["responses"]["default"]["headers"] = _RECEIPT
    if operation.action:
        entry["description"] = f"The voucher must grant `{operation.action}`."
    if operation.body:
        entry["requestBody"] = {"required": True, "content": {"application/json": {"schema": _ref(operation.body)}}}
    if prefix == "oauth":
        form = {**_OBJECT, "properties": {"token": _TEXT, "token_type_hint": _TEXT}, "required": ["token"]}
        entry["requestBody"] = {"required": True, "content": {"application/x-www-form-urlencoded": {"schema": form}}}
        for status in ("200", "400", "401"):
            entry["responses"][status] = {"description": "As the RFC has it.", "content": {"application/json": {}}}
    return entry


def _entry(name: str, title: str, tag: str, parameters: list[Json], security: list[Any], responses: Json) -> Json:
    problem = {"description": "A problem.", "content": {"application/problem+json": {"schema": _ref(Problem)}}}
    return {
        "operationId": name,
        "summary": title,
        "tags": [tag],
        "parameters": parameters,
        "security": security,
        "responses": {**responses, "default": problem},
    }


def _reply_schema(operation: Operation) -> Json:
    if operation.reply is None:
        return {**_OBJECT, "properties": {"status": _TEXT}, "required": ["status"]}
    if operation.page is None:
        return _ref(operation.reply)
    items = {"type": "array", "items": _ref(operation.reply)}
    embedded = {**_OBJECT, "properties": {operation.page: items}, "required": [operation.page]}
    return {**_OBJECT, "properties": {"_embedded": embedded, "_links": _LINKS}, "required": ["_embedded", "_links"]}


def _path_parameters(path: str) -> list[Json]:
    return [{"name": name, "in": "path", "required": True, "schema": _TEXT} for name in re.findall(r"\{(\w+)\}", path)]


def _ref(model: type[BaseModel]) -> Json:
    return {"$ref": f"#/components/schemas/{model.__name__}"}
