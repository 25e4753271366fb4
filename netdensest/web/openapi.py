"""Describes routes as an OpenAPI 3.1 document. Its schemas come from the structures that the handlers use."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import msgspec

from netdensest.web.route import JSON, Access, Route

ERRORS = {
    "400": "A parameter is wrong.",
    "401": "There are users, and the token is missing or wrong.",
    "403": "The caller has too little right.",
    "404": "There is no such watch, episode or silence, or no traffic is stored for that range.",
    "422": "The question takes too long.",
    "503": "Too many requests are being answered. Ask again later.",
}
NEEDS = {
    Access.NOBODY: "It is closed.",
    Access.EVERYBODY: "It needs no token.",
    Access.READERS: "If there are users, it needs one.",
    Access.METRICS_READERS: "If there are users, it needs one without --watch, unless public_metrics is set.",
    Access.USERS: "It needs a user.",
    Access.OPERATORS: "It needs an operator.",
}


def openapi(routes: Sequence[Route]) -> dict[str, Any]:
    replies = [route.reply for route in routes if not isinstance(route.reply, str)]
    schemas, components = msgspec.json.schema_components(replies, ref_template="#/components/schemas/{name}")
    paths: dict[str, dict[str, Any]] = {}
    for route in routes:
        if isinstance(route.reply, str):
            content: dict[str, Any] = {route.reply.partition(";")[0]: {}}
        else:
            content = {JSON: {"schema": schemas[replies.index(route.reply)]}}
        if "format" in route.parameters.__struct_fields__:
            content["text/csv"] = {}
        paths.setdefault(route.path, {})[route.method.lower()] = {
            "summary": route.summary,
            "description": NEEDS[route.access],
            **({"security": []} if route.access is Access.EVERYBODY else {}),
            **_inputs(route),
            "responses": {
                "200": {"description": "The answer.", "content": content},
                **{status: {"$ref": f"#/components/responses/{status}"} for status in ERRORS},
            },
        }
    return {
        "openapi": "3.1.0",
        "info": {"title": "netdensest", "version": version("netdensest")},
        "security": [{"token": []}, {}],
        "paths": paths,
        "components": {
            "schemas": components,
            "responses": {
                status: {"description": text, "content": {"text/plain": {}}}
                for status, text in ERRORS.items()
            },
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _inputs(route: Route) -> dict[str, Any]:
    """Return the description of a route's parameters.

    What is not in the path is in the body of a POST, and otherwise in the query.
    """
    [schema] = msgspec.json.schema_components([route.parameters])[1].values()
    parameters, body = [], {}
    for name, own in schema["properties"].items():
        is_in_path = f"{{{name}}}" in route.path
        if is_in_path or route.method != "POST":
            place, is_required = "path" if is_in_path else "query", name in schema["required"]
            parameters.append({"name": name, "in": place, "required": is_required, "schema": own})
        else:
            body[name] = own
    if not body:
        return {"parameters": parameters}
    fields = {
        "type": "object",
        "properties": body,
        "required": [name for name in schema["required"] if name in body],
    }
    return {
        "parameters": parameters,
        "requestBody": {"required": True, "content": {JSON: {"schema": fields}}},
    }
