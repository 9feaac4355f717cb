"""Indices in a problem file, and the keys and texts that run over them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyro_cle.formats.problem.sources import file_at
from pyro_cle.formats.problem.toml_table import Table, as_number, blaming
from pyro_cle.model.indices import Binding, Indices, is_file

_MOST_LABELS = 1_000


def labels_by_index(table: Table) -> dict[str, list[Any]]:
    """Each is a list, the name of an earlier index, or `n` for the numbers from 1 to n."""
    labels: dict[str, list[Any]] = {}
    for index in table:
        value = table.value(index)
        if isinstance(value, list) and all(type(label) in (str, int, float) for label in value):
            labels[index] = value
        elif isinstance(value, str) and value in labels:
            labels[index] = labels[value]
        elif type(value) is int and 1 <= value <= _MOST_LABELS:
            labels[index] = list(range(1, value + 1))
        else:
            raise table.wrong(index, "a list of labels, their number, or an earlier index")
    with blaming(table.place):
        Indices(labels)
    return labels


def array_value(table: Table, key: str, folder: Path) -> Any:
    """A number, a text, the path of a table, or lists or tables of those."""
    value = table.value(key)
    if isinstance(value, list):
        items = table.items(key)
        return [array_value(items, item, folder) for item in items]
    if isinstance(value, dict):
        return {label: array_value(table.table(key), label, folder) for label in value}
    return file_at(table, key, folder) if is_file(value) else table.number_or_text(key)


def written_out(table: Table, indices: Indices) -> Table:
    """With a key for each label in place of one such as `"u[a]"`, which `"u[old]"` goes before."""
    entries: dict[str, Any] = {}
    for key in table:
        flat, value = indices.expanded(key), table.value(key)
        if not indices.free(key):
            entries |= dict.fromkeys(flat, value)
            continue
        if isinstance(value, list) and len(value) != len(flat):
            raise table.wrong(key, f"one value, or a list of {len(flat)}")
        values = value if isinstance(value, list) else [value] * len(flat)
        for (name, binding), own in zip(flat.items(), values, strict=True):
            entries.setdefault(name, _bound(own, indices, binding))
    return Table(entries, table.place)


def _bound(value: Any, indices: Indices, binding: Binding) -> Any:
    if isinstance(value, dict):
        return {key: _bound(item, indices, binding) for key, item in value.items()}
    return indices.bound(value, binding)


def by_label(
    observed: Mapping[str, str], settings: Mapping[str, Any], indices: Indices
) -> tuple[dict[str, str], dict[str, Any]]:
    """An observation model's expressions by column and its settings, with a column a label."""
    sources = {
        indices.header(column, binding): (position, column, binding)
        for position, (column, text) in enumerate(observed.items())
        for binding in indices.bindings(indices.free(text, column))
    }
    if not any(binding for _, _, binding in sources.values()):
        return dict(observed), dict(settings)

    def spread(setting: Any) -> Any:
        if isinstance(setting, dict):
            own = {
                name: indices.bound(setting[column], binding)
                for name, (_, column, binding) in sources.items()
                if column in setting
            }
            return own | {key: value for key, value in setting.items() if key not in observed}
        if isinstance(setting, list) and len(setting) == len(observed):
            return [indices.bound(setting[k], binding) for k, _, binding in sources.values()]
        if as_number(setting) is None and indices.free(setting):
            return [indices.bound(setting, binding) for _, _, binding in sources.values()]
        return setting

    flat = {name: indices.bound(observed[column], b) for name, (_, column, b) in sources.items()}
    return flat, {key: spread(setting) for key, setting in settings.items()}
