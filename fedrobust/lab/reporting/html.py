"""Filling in a page's template."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined


def write_page(path: Path, template: str, **values: Any) -> Path:
    """Every value is escaped, so users' text stays text."""
    loader = PackageLoader("fedrobust.lab", "reporting")
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    page = pages.get_template(template).render(values)
    path.write_text(page, encoding="utf-8", errors="backslashreplace")
    return path
