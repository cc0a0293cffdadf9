"""Turn JSON Schema into the tree of controls that `static/fields.js` builds and reads."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema
from pydantic_core import core_schema

from app.dashboard.wording import label
from app.engines.contract import Json

Choices = Mapping[str, Sequence[tuple[str, str]]]
"""For each value of a field's `picks`: the (value, label) pairs to choose from."""

_BOUNDS = {"minimum": "min", "exclusiveMinimum": "min", "maximum": "max", "exclusiveMaximum": "max"}
_FEW_FIELDS = 4


class _WithFactoryDefaults(GenerateJsonSchema):
    def get_default_value(self, schema: core_schema.WithDefaultSchema) -> Any:
        if "default_factory" in schema and not schema.get("default_factory_takes_data"):
            return schema["default_factory"]()  # type: ignore[call-arg]
        return super().get_default_value(schema)

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


@cache
def _schema_of(body: type[BaseModel]) -> Json:
    return body.model_json_schema(schema_generator=_WithFactoryDefaults)


def body_form(body: type[BaseModel], value: Json, suggested: Json, choices: Choices) -> Json:
    """A form that starts at `value`. What is required, suggested or in the example is in plain sight."""
    schema = _schema_of(body)
    return {"control": _Reader(schema.get("$defs", {}), choices).control(schema, [suggested]), "value": value}


def plain_form(body: type[BaseModel], without: Sequence[str] = ()) -> Json:
    """A form of defaults with nothing folded, for a page that folds it away as a whole."""
    form = body_form(body, {}, {}, {})
    fields = form["control"]["fields"]
    fields[:] = [member | {"advanced": False} for member in fields if member["name"] not in without]
    return form


def _help(description: str) -> str:
    """What JSON calls null is, in a form, a blank."""
    words = " ".join(description.split())
    return re.sub(r"\bNull\b", "Blank", re.sub(r"\bnull\b", "blank", words))


@dataclass(frozen=True)
class _Reader:
    definitions: Json
    choices: Choices

    def control(self, schema: Json, samples: list[Any], picks: str | None = None) -> Json:
        """`samples` are typical values of it, which tell which of its fields are commonly needed."""
        schema = self._resolved(schema)
        picks = schema.get("picks", picks)
        control: Json = {"help": _help(schema.get("description", ""))}
        if "default" in schema:
            control["default"] = schema["default"]
        alternatives = schema.get("anyOf") or schema.get("oneOf")
        if not alternatives:
            return self._shape(schema, samples, picks) | control
        given = [self.control(one, samples, picks) for one in alternatives if one.get("type") != "null"]
        inner = given[0] if len(given) == 1 else {"kind": "either", "alternatives": given}
        if not control["help"]:
            control["help"] = inner.get("help", "")
        return inner | control | {"nullable": len(given) < len(alternatives)}

    def _resolved(self, schema: Json) -> Json:
        if "$ref" not in schema:
            return schema
        target = self.definitions[schema["$ref"].rpartition("/")[2]]
        return self._resolved(target) | {key: value for key, value in schema.items() if key != "$ref"}

    def _shape(self, schema: Json, samples: list[Any], picks: str | None) -> Json:
        kind = schema.get("type")
        if values := schema.get("enum") or ([schema["const"]] if "const" in schema else None):
            return {"kind": "choice", "choices": [(value, label(str(value))) for value in values]}
        if kind == "object":
            return (
                self._record(schema, samples) if "properties" in schema else self._map(schema, samples, picks)
            )
        if kind == "array":
            return self._list(schema, samples, picks)
        if kind in ("number", "integer"):
            bounds = {name: schema[key] for key, name in _BOUNDS.items() if key in schema}
            return {"kind": "number", "whole": kind == "integer", **bounds}
        if kind == "boolean":
            return {"kind": "flag"}
        if picks and picks in self.choices:
            return {"kind": "choice", "choices": self.choices[picks]}
        return {"kind": "text", "date": schema.get("format") == "date"}

    def _record(self, schema: Json, samples: list[Any]) -> Json:
        samples = [sample for sample in (*samples, *schema.get("examples", ())) if isinstance(sample, dict)]
        fields = []
        for name, member in schema["properties"].items():
            required = name in schema.get("required", ())
            seen = [sample[name] for sample in samples if name in sample]
            advanced = not (required or seen or len(schema["properties"]) <= _FEW_FIELDS)
            fields.append(
                self.control(member, seen)
                | {
                    "name": name,
                    "label": member.get("title") or label(name),
                    "required": required,
                    "advanced": member.get("advanced", advanced),
                }
            )
        return {"kind": "record", "fields": fields}

    def _list(self, schema: Json, samples: list[Any], picks: str | None) -> Json:
        if "prefixItems" in schema:
            return {"kind": "tuple", "items": [self.control(item, []) for item in schema["prefixItems"]]}
        seen = [item for sample in samples if isinstance(sample, list) for item in sample]
        return {
            "kind": "list",
            "item": self.control(schema.get("items", {}), seen, picks),
            "least": schema.get("minItems", 0),
            "most": schema.get("maxItems"),
        }

    def _map(self, schema: Json, samples: list[Any], picks: str | None) -> Json:
        patterned = next(iter(schema.get("patternProperties", {}).values()), None)
        item = patterned or schema.get("additionalProperties")
        seen = [value for sample in samples if isinstance(sample, dict) for value in sample.values()]
        return {
            "kind": "map",
            "key": self.control(schema.get("propertyNames", {}), [], picks),
            "item": self.control(item if isinstance(item, dict) else {}, seen),
        }
