"""Pydantic's findings, worded with the field, the value and the remedy."""

import typing
from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel, ValidationError

from ambibench.errors import shorten, suggestion


def describe(field: str, value: object, remedy: str) -> str:
    return f"{field} is {'missing' if value is None else shorten(value)}. {remedy}"


def explain(error: ValidationError, model: type[BaseModel]) -> list[str]:
    """One sentence for each mistake in the input to ``model``."""
    found = error.errors(include_url=False)
    # A misspelt key is also a missing one; it is enough to name the misspelling.
    misspelt = {item["loc"][:-1] for item in found if item["type"] == "extra_forbidden"}
    messages = []
    for item in found:
        where, field = item["loc"], _dotted(item["loc"])
        if item["type"] == "extra_forbidden":
            hint = suggestion(str(where[-1]), _keys_at(model, where[:-1]))
            messages.append(f"{field} (set to {shorten(item['input'])}) is not a key. {hint}")
        elif item["type"] == "missing":
            if where[:-1] not in misspelt:
                messages.append(describe(field, None, "Add it."))
        elif item["type"] == "model_type":
            messages.append(describe(field, item["input"], "It should be an object with keys."))
        else:
            remedy = item["msg"].replace("Input should", "It should").removeprefix("Value error, ")
            shown = "null" if item["input"] is None else shorten(item["input"])
            messages.append(f"{field} is {shown}. {remedy.rstrip('.')}.")
    return messages


def _dotted(where: Sequence[int | str]) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{step[:60]}" for step in where)
    return "".join(steps).lstrip(".") or "the content"


def _keys_at(model: type[BaseModel], where: Sequence[int | str]) -> list[str]:
    for step in where:
        if isinstance(step, str) and step in model.model_fields:
            model = _model_in(model.model_fields[step].annotation) or model
    return list(model.model_fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)
