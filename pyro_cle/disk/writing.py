"""Writing files so that a reader finds the old ones or the new ones, never a part or a mixture."""

import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

#: A file system keeps smaller files in its tables, even when it is full.
_TRIAL_BYTES = 8192


def check_writable(folder: Path, remedy: str = "Choose another folder.") -> None:
    """Makes the folder if it is missing, and writes to it once.

    `tempfile` would not do: on Windows it takes a refusal for a name in use, and tries for ever.
    """
    try:
        with _draft_of(folder / "trial") as draft:
            _write(draft, bytes(_TRIAL_BYTES))
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise OSError(f"Cannot write to the folder {folder} ({reason}). {remedy}") from error


@contextmanager
def write_atomically(path: Path) -> Iterator[Path]:
    """Yields a draft path, which replaces `path` if the block succeeds."""
    with _draft_of(path) as draft, _blaming(path):
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)


def write_together(contents: Mapping[Path, bytes], stale: Iterable[Path] = ()) -> None:
    """Writes all of `contents` and deletes `stale`, or raises and leaves every file as it was."""
    with ExitStack() as cleanup, ExitStack() as undo:
        drafts = {path: cleanup.enter_context(_draft_of(path)) for path in contents}
        for path, draft in drafts.items():
            with _blaming(path):
                _write(draft, contents[path])
        # Windows refuses to move a file that is open, and a move can be undone.
        for path in filter(Path.exists, dict.fromkeys([*stale, *contents])):
            aside = cleanup.enter_context(_draft_of(path))
            with _blaming(path):
                path.replace(aside)
            undo.callback(aside.replace, path)
        for path, draft in drafts.items():
            with _blaming(path):
                draft.replace(path)
            undo.callback(path.unlink)
        undo.pop_all()


def remove_drafts(path: Path) -> None:
    """Those of `path` that a killed process has left."""
    for draft in path.parent.glob(f".{path.name}.*.draft"):
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.draft")
    try:
        yield draft
    finally:
        # A second failure must not hide the first.
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """An error names the file that was meant: its draft is gone by the time that it is read."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
