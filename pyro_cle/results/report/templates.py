"""The templates, in which every value is escaped."""

from collections import Counter
from collections.abc import Mapping
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from pyro_cle.results.dimensions import stem_of

_MOST_ENTRIES = 20


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _in_short(entries: Mapping[str, Any], priors: Mapping[str, str]) -> dict[str, Any]:
    """With one line for the known entries of a large array."""
    counts = Counter(stem_of(name) for name in entries if name not in priors)
    short = {}
    for name, value in entries.items():
        if name in priors or counts[stem_of(name)] <= _MOST_ENTRIES:
            short[name] = value
        else:
            short[f"{stem_of(name)}[…]"] = f"{counts[stem_of(name)]} values"
    return short


def render(template: str, **values: Any) -> str:
    return _environment().get_template(f"{template}.html.jinja").render(values, in_short=_in_short)


def model_html(model: Mapping[str, Any]) -> str:
    """A model's description as tables."""
    return render("model", model=model)
