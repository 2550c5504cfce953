"""Validating a record's key against a table of names, such as the baffles or the corpora."""

from collections.abc import Callable, Iterable

from pydantic import BeforeValidator


def one_of(table: Callable[[], Iterable[str]]) -> BeforeValidator:
    """A validator that accepts only the names that ``table`` returns, as a `Literal` would."""

    def validate(value: object) -> object:
        names = list(table())
        if value not in names:
            *others, last = map(repr, names)
            raise ValueError(f"It should be {', '.join(others)} or {last}")
        return value

    return BeforeValidator(validate)
