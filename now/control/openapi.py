"""The OpenAPI 3.1 description of /v1/."""

from collections.abc import Iterable

from pydantic import BaseModel

from now.control import replies
from now.control.bodies import Json
from now.control.routes import Route
from now.control.streaming import CURSOR, NDJSON

_JSON = "application/json"
_ABOUT = (
    "The calls of one NOW node. Replies may gain fields, and streams types of line: ignore those"
    " that you do not know. A stream's schema is that of each of its lines."
)


def describe(routes: Iterable[Route]) -> Json:
    schemas: Json = {}

    def schema(model: type[BaseModel]) -> Json:
        found = model.model_json_schema(ref_template="#/components/schemas/{model}")
        schemas.update(found.pop("$defs", {}))
        return found

    def reference(model: type[BaseModel], suffix: str = "") -> Json:
        schemas[model.__name__ + suffix] = schema(model)
        return {"$ref": f"#/components/schemas/{model.__name__}{suffix}"}

    paths: Json = {}
    for route in routes:
        success: Json = {"description": "Done."}
        if route.is_stream:
            lines = [reference(line) for line in (*route.gives, *replies.IN_ANY_STREAM)]
            start = {"description": "Where it starts, for `after`.", "schema": {"type": "string"}}
            success = {"description": "One JSON object a line.", "headers": {CURSOR: start}}
            success["content"] = {NDJSON: {"schema": {"oneOf": lines}}}
        else:
            success["content"] = {_JSON: {"schema": reference(route.gives[0])}}
        failure = {_JSON: {"schema": reference(replies.Failure)}}
        operation: Json = {
            "operationId": route.method.lower() + route.path.removeprefix("/v1").replace("/", "_"),
            "summary": route.summary,
            "responses": {
                "200": success,
                "default": {"description": "Failed.", "content": failure},
            },
        }
        if route.method == "POST":
            body = {"schema": reference(route.takes, "Request")}
            operation["requestBody"] = {"content": {_JSON: body}}
        else:
            fields = schema(route.takes)["properties"].items()
            operation["parameters"] = [{"name": n, "in": "query", "schema": s} for n, s in fields]
        paths.setdefault(route.path, {})[route.method.lower()] = operation
    return {
        "openapi": "3.1.0",
        "info": {"title": "NOW", "version": "1", "description": _ABOUT},
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
