"""The building blocks of every request and reply body."""

import unicodedata
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    StringConstraints,
    ValidationError,
)
from pydantic_core import CoreSchema

from app.vocabulary.errors import InvalidInputError

MAX_NAME_LENGTH = 200
FAULTS_SHOWN = 10
ASIDE = "Plans do not use "
"""How the message of a check that was set aside begins."""


def composed(text: str) -> str:
    """An accented letter has two spellings in Unicode, and ids are stored in this one."""
    return unicodedata.normalize("NFC", text)


# No control characters: Postgres refuses NUL, and line breaks would reach headers and logs.
Name = Annotated[
    str,
    StringConstraints(min_length=1, max_length=MAX_NAME_LENGTH, pattern=r"^[^\x00-\x1f\x7f]+$"),
    AfterValidator(composed),
]
Seed = Annotated[int, Field(ge=0, lt=2**32, description="Seeds every random draw, so that runs repeat.")]


def _stop_at_first_bad_item(schema: object) -> None:
    """Listing the faults in each of a million items would take gigabytes."""
    if isinstance(schema, dict):
        if schema.get("type") in ("list", "dict", "tuple"):
            schema["fail_fast"] = True
        schema = [inner for key, inner in schema.items() if key not in ("default", "metadata")]
    for inner in schema if isinstance(schema, list | tuple) else ():
        _stop_at_first_bad_item(inner)


class Schema(BaseModel):
    """Refuses unknown fields and numbers that are not finite. A field's docstring is its description."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        schema = handler(source)
        _stop_at_first_bad_item(schema)
        return schema


SchemaT = TypeVar("SchemaT", bound=BaseModel)


class Check(Schema):
    """One verdict on a model or scenario."""

    name: str
    """A stable key, such as `hansen`."""
    status: Literal["pass", "warn", "fail"]
    """`fail`: the numbers must not be used. `warn`: they need judgement."""
    message: str
    """What was found and what to do about it."""

    def set_aside(self, method: str) -> "Check":
        """For a check of a method that the result reports but does not act on. It blocks nothing."""
        status: Literal["pass", "warn"] = "pass" if self.status == "pass" else "warn"
        return Check(name=self.name, status=status, message=f"{ASIDE}{method}. {self.message}")


def example(body: dict[str, Any]) -> ConfigDict:
    """The `model_config` that shows a working example in the OpenAPI document."""
    return ConfigDict(json_schema_extra={"examples": [body]})


def invalid_fields(errors: Iterable[Mapping[str, Any]], within: tuple[str, ...] = ()) -> InvalidInputError:
    """Word Pydantic's errors without echoing the input, which may be huge or not valid JSON."""
    faults = [
        {
            "field": ".".join(str(step) for step in (*within, *error["loc"])),
            "message": str(error["msg"]).removeprefix("Value error, "),
        }
        for error, _ in zip(errors, range(FAULTS_SHOWN), strict=False)
    ]
    detail = "; ".join(": ".join(filter(None, fault.values())) for fault in faults)
    return InvalidInputError(detail, faults)


def parse(schema: type[SchemaT], body: object, field: str) -> SchemaT:
    """Validate the request field whose schema is known only once its engine is."""
    try:
        return schema.model_validate(body)
    except ValidationError as error:
        raise invalid_fields(error.errors(), (field,)) from None
