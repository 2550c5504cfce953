"""Filling the HTML templates. Everything that goes in is escaped."""

from typing import Any

import jinja2

from ambibench._version import __version__


def fill(template: str, **content: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ambibench.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(version=__version__, **content)
