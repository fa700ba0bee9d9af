"""The OpenAPI document, made from the table of operations and the models that the handlers use."""

import functools
import json
import re
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaMode, models_json_schema
from pydantic_core import core_schema

from perpro import HalLink, State
from perpro_gateway.http import hal, operations, replies
from perpro_gateway.http.filters import ORDERS
from perpro_gateway.http.operations import Operation
from perpro_gateway.http.problems import Problem

Json = dict[str, Any]

_OBJECT = {"type": "object"}
_ANY_OBJECT = {**_OBJECT, "additionalProperties": True}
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
_LOCATION = {"Location": {"description": "Where the new resource is.", "required": True, "schema": _TEXT}}
_JSON = "application/json"
_PUBLIC: dict[str, tuple[str, str, str, type[BaseModel] | Json]] = {
    "/": ("index", "The engines, and the links with which to begin", hal.MEDIA_TYPE, replies.Index),
    "/rels": ("rels", "Every link relation", hal.MEDIA_TYPE, {"$ref": "#/components/schemas/Relations"}),
    "/rels/{prefix}/{name}": ("rel", "One link relation", hal.MEDIA_TYPE, replies.Relation),
    "/openapi.json": ("openapi", "This document", _JSON, _ANY_OBJECT),
    "/engines/{engine}/sealing-keys": (
        "sealing_keys",
        "Public sealing keys; seal to the first",
        "application/jwk-set+json",
        replies.KeySet,
    ),
    "/card": (
        "card",
        "The provider's card, which proves nothing unless it descends from a pinned one",
        "application/jwt",
        _TEXT,
    ),
    "/.well-known/oauth-authorization-server": ("oauth_server", "OAuth's endpoints", _JSON, replies.ServerMetadata),
    "/.well-known/openid-configuration": ("openid_configuration", "OAuth's endpoints", _JSON, replies.ServerMetadata),
    "/.well-known/oauth-protected-resource": ("oauth_resource", "The proofs it takes", _JSON, replies.ResourceMetadata),
    "/console": ("console", "The web console", "text/html", _TEXT),
    "/console/{file}": ("console_file", "One of its files", "*/*", _TEXT),
    "/healthz": ("healthz", "Whether the gateway is running", _JSON, replies.Status),
    "/readyz": ("readyz", "Whether its database, sidecars and engines all answer", _JSON, replies.Status),
}
_LINKS = {"$ref": "#/components/schemas/Links"}
_STATES = {"type": "array", "items": {"$ref": f"#/components/schemas/{State.__name__}"}, "minItems": 1}
_ORDER = {**_TEXT, "enum": list(ORDERS)}
_A_TIME = "An RFC 3339 time, a date for the start of that day in UTC, or seconds since the epoch."
_FILTERS: list[Json] = [
    {"name": "state", "schema": _STATES, "explode": False, "description": "Only those in any of these states."},
    {"name": "started_after", "schema": _TEXT, "description": f"Only those started then or later. {_A_TIME}"},
    {"name": "started_before", "schema": _TEXT, "description": f"Only those started earlier. {_A_TIME}"},
    {"name": "sort", "schema": {**_ORDER, "default": ORDERS[0]}, "description": "Which come first."},
]
_FILTER_APPLIED = {
    **_OBJECT,
    "description": "The filters and the order as they were understood, if any was given.",
    "properties": {
        "state": _STATES,
        "started_after": {"type": "integer"},
        "started_before": {"type": "integer"},
        "sort": _ORDER,
    },
}


class _ForGenerators(GenerateJsonSchema):
    """Only `required` says what is always there. Code generators take a member with a default to be so too."""

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> Json:
        return self.generate_inner(schema["schema"])

    def field_is_required(self, field: Any, total: bool) -> bool:
        if self.mode == "serialization":
            return field.get("serialization_exclude_if") is None
        return super().field_is_required(field, total)


@functools.cache
def openapi_document() -> Json:
    paths: Json = {}
    for operation in operations.ALL:
        paths.setdefault(operation.path, {})[operation.method.lower()] = _operation(operation)
        if operation.item_path:
            paths.setdefault(operation.item_path, {})["get"] = _operation(_for_one_item(operation))
    for path, (name, title, media_type, reply) in _PUBLIC.items():
        schema = reply if isinstance(reply, dict) else _ref(reply)
        responses = {"200": {"description": title, "content": {media_type: {"schema": schema}}}}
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
    models: dict[type[BaseModel], JsonSchemaMode] = {Problem: "serialization", replies.OAuthError: "serialization"}
    models |= {operation.body: "validation" for operation in operations.ALL if operation.body}
    models |= {operation.reply: "serialization" for operation in operations.ALL if operation.reply}
    models |= {reply: "serialization" for *_, reply in _PUBLIC.values() if not isinstance(reply, dict)}
    schemas: Json = models_json_schema(
        list(models.items()), ref_template="#/components/schemas/{model}", schema_generator=_ForGenerators
    )[1]["$defs"]
    for schema in schemas.values():
        if "_links" in schema.get("properties", ()):
            schema["properties"]["_links"] = _LINKS
    # A problem leaves out each member that has no value.
    schemas["Problem"]["required"] = list(json.loads(Problem.of(400, "", "").body))
    return schemas | {"Links": _links_schema(), "Relations": _page_schema("rels", replies.Relation)}


def _links_schema() -> Json:
    """Each relation by name. A type for "any other member" would have to fit `curies` too."""
    rels = ("self", "next", "service-desc", "alternate", "help", *(operation.rel for operation in operations.ALL))
    members = {"name": _TEXT, "href": _TEXT, "templated": {"type": "boolean"}}
    curies = {"type": "array", "items": {**_OBJECT, "properties": members, "required": list(members)}}
    return {
        **_OBJECT,
        "description": "What the caller may do next: engine capability ∩ state ∩ voucher.",
        "properties": {**dict.fromkeys(rels, _ref(HalLink)), "curies": curies},
    }


def _for_one_item(listing: Operation) -> Operation:
    title = f"Get one {hal.item_name(listing)}"
    return replace(listing, rel=f"{listing.rel}_item", path=listing.item_path or "", title=title, page=None, item=None)


def _operation(operation: Operation) -> Json:
    parameters = _path_parameters(operation.path)
    if operation.page:
        limit = {"type": "integer", "minimum": 1, "maximum": hal.MAX_PAGE, "default": hal.DEFAULT_PAGE}
        parameters += [
            {"name": "limit", "in": "query", "schema": limit},
            {"name": "after", "in": "query", "schema": _TEXT},
        ]
    if operation is operations.LIST:
        parameters += [{**parameter, "in": "query"} for parameter in _FILTERS]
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
        success = {
            "description": "Each event's data is an InboxItem.",
            "content": {"text/event-stream": {"schema": _TEXT}},
        }
    elif operation is operations.EVIDENCE:
        success = {"description": "An evidence file.", "content": {_JSON: {"schema": _ANY_OBJECT}}}
    elif operation.reply:
        schema = _page_schema(operation.page, operation.reply) if operation.page else _ref(operation.reply)
        if operation is operations.LIST:
            schema["properties"]["filter"] = _FILTER_APPLIED
        success["content"] = {_JSON if operation.takes_form else hal.MEDIA_TYPE: {"schema": schema}}
    if operation in operations.CHANGES:
        success["headers"] = _RECEIPT
    if operation in (operations.START, operations.DEPLOY, operations.OBSERVE):
        success["headers"] = success.get("headers", {}) | _LOCATION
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
        is_required = not _may_be_empty(operation.body)
        entry["requestBody"] = {"required": is_required, "content": {_JSON: {"schema": _ref(operation.body)}}}
    if operation.takes_form:
        fields = dict.fromkeys(("token", "token_type_hint", "client_id", "client_secret"), _TEXT)
        form = {**_OBJECT, "properties": fields, "required": ["token"]}
        entry["requestBody"] = {"required": True, "content": {"application/x-www-form-urlencoded": {"schema": form}}}
        entry["security"].append({})  # the credentials may be in the form
        errors = {_JSON: {"schema": _ref(replies.OAuthError)}, **entry["responses"]["default"]["content"]}
        for status in ("400", "401"):
            entry["responses"][status] = {"description": "A problem if a header is at fault.", "content": errors}
    return entry


def _may_be_empty(body: type[BaseModel]) -> bool:
    try:
        body.model_validate({})
    except ValidationError:
        return False
    return True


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


def _page_schema(name: str, item: type[BaseModel]) -> Json:
    embedded = {**_OBJECT, "properties": {name: {"type": "array", "items": _ref(item)}}, "required": [name]}
    return {**_OBJECT, "properties": {"_embedded": embedded, "_links": _LINKS}, "required": ["_embedded", "_links"]}


def _path_parameters(path: str) -> list[Json]:
    return [{"name": name, "in": "path", "required": True, "schema": _TEXT} for name in re.findall(r"\{(\w+)\}", path)]


def _ref(model: type[BaseModel]) -> Json:
    return {"$ref": f"#/components/schemas/{model.__name__}"}
