"""What a reader assumed, gathered into one warning for each kind of assumption."""

import warnings

_LISTED = 10


class Notes:
    def __init__(self) -> None:
        self._subjects: dict[str, list[str]] = {}

    def add(self, template: str, subject: str = "") -> None:
        """`template` has `{}` where the subject's name goes."""
        self._subjects.setdefault(template, []).append(subject)

    def warn(self, stacklevel: int) -> None:
        for template, subjects in self._subjects.items():
            first, *others = dict.fromkeys(subjects)
            message = template.format(first)
            if others:
                listed = ", ".join(others[:_LISTED]) + (", ..." if len(others) > _LISTED else ".")
                message += f" The same holds for {len(others)} more: {listed}"
            warnings.warn(message, stacklevel=stacklevel + 1)
