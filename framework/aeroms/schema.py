"""Plugins' options as JSON Schema, for editors and for ``aeroms plugins``."""

import json
import types
import typing
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import attrs

from aeroms.pipeline import NAMED_TABLES, SINGLE_TABLES, Header, StageKeys
from aeroms.registry import Registry
from aeroms_specs.options import unstructure

Schema = dict[str, Any]

_PLAIN: dict[Any, Schema] = {
    bool: {"type": "boolean"},
    int: {"type": "integer"},
    float: {"type": "number"},
    str: {"type": "string"},
    Path: {"type": "string", "format": "path"},
    datetime: {"type": "string", "format": "date-time"},
}


def pipeline_schema(*, plugins: Iterable[object] = ()) -> Schema:
    """The JSON Schema of a pipeline file, given the installed plugins.

    A table without ``use`` overrides an inherited stage, so its options are checked only when it is run.
    """
    registry = Registry(plugins)
    schema = options_schema(Header)
    for section, kind in (SINGLE_TABLES | NAMED_TABLES).items():
        stage = _stage_schema(kind, registry)
        schema["properties"][section] = (
            stage if section in SINGLE_TABLES else {"type": "object", "additionalProperties": stage}
        )
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "aeroms pipeline"} | schema


def _stage_schema(kind: str, registry: Registry) -> Schema:
    own = options_schema(StageKeys)["properties"]
    cases = []
    for entry in registry.entries(kind):
        try:
            options = options_schema(entry.thing)
        except (NameError, TypeError):  # its annotations are broken, which hurts only those who name it
            continue
        options.pop("required", None)  # it may be inherited
        options["properties"] |= dict.fromkeys(own, True)
        cases.append(
            {"if": {"properties": {"use": {"const": entry.name}}, "required": ["use"]}, "then": options}
        )
    own["use"]["enum"] = registry.names(kind)
    return {"type": "object", "properties": own} | ({"allOf": cases} if cases else {})


def options_schema(cls: type) -> Schema:
    properties, required = {}, []
    for field in attrs.fields(attrs.resolve_types(cls)):
        if not field.init:
            continue
        schema = _type_schema(field.type) | {"description": field.metadata.get("help", "")}
        default = field.default
        if isinstance(default, typing.cast(type, attrs.Factory)):
            default = None if field.default.takes_self else field.default.factory()
        if default is attrs.NOTHING:
            required.append(field.alias)
        elif default is not None:
            schema["default"] = json.loads(json.dumps(unstructure(default), default=str))
        properties[field.alias] = schema
    schema = {"type": "object", "properties": properties, "additionalProperties": False}
    return schema | ({"required": required} if required else {})


def _type_schema(annotation: Any) -> Schema:
    origin: Any = typing.get_origin(annotation)
    members = typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        choices = [_type_schema(member) for member in members if member is not type(None)]
        return {"anyOf": choices} if len(choices) > 1 else choices[0]
    if origin is Literal:
        return {"enum": list(members)}
    if origin in (dict, Mapping):
        return {"type": "object", "additionalProperties": _type_schema(members[1])}
    if origin is list or (origin is tuple and members[-1] is ...):
        return {"type": "array", "items": _type_schema(members[0])}
    if origin is tuple:
        return {
            "type": "array",
            "prefixItems": list(map(_type_schema, members)),
            "items": False,
            "minItems": len(members),
        }
    if isinstance(annotation, type) and attrs.has(annotation):
        schema = options_schema(annotation)
        schema.pop("required", None)
        return schema
    return dict(_PLAIN.get(annotation, {}))


def type_words(schema: Schema) -> str:
    """A short name for the type that a schema describes.

    >>> type_words({"type": "array", "items": {"enum": ["a", "b"]}})
    'list of "a" or "b"'
    """
    if "anyOf" in schema:
        return ", or ".join(map(type_words, schema["anyOf"]))
    if "enum" in schema:
        return " or ".join(map(json.dumps, schema["enum"]))
    if "prefixItems" in schema:
        return f"[{', '.join(map(type_words, schema['prefixItems']))}]"
    if "items" in schema:
        return f"list of {type_words(schema['items'])}"
    if schema.get("additionalProperties"):
        return f"table of {type_words(schema['additionalProperties'])}"
    if "properties" in schema:
        return f"{{{', '.join(schema['properties'])}}}"
    return str(schema.get("format") or schema.get("type", "any"))
