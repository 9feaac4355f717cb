import errno
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyro_cle.disk.writing import check_writable, write_together

NAMES = st.sets(st.sampled_from("abcd"))


@given(old=NAMES, new=NAMES, stale=NAMES, failing=st.integers(0, 8))
def test_files_are_replaced_all_together_or_not_at_all(old, new, stale, failing):
    moves, replace = iter(range(100)), Path.replace

    def unreliable(source, target):
        if next(moves) == failing:
            raise PermissionError(errno.EACCES, "In use")
        return replace(source, target)

    with tempfile.TemporaryDirectory() as scratch, pytest.MonkeyPatch.context() as patch:
        folder, expected = Path(scratch), dict.fromkeys(old, b"old")
        for name in old:
            (folder / name).write_bytes(b"old")
        patch.setattr(Path, "replace", unreliable)
        try:
            write_together({folder / n: b"new" for n in new}, [folder / n for n in stale])
            expected = dict.fromkeys(old - stale, b"old") | dict.fromkeys(new, b"new")
        except PermissionError as error:
            assert Path(error.filename).name in new | stale
        assert {path.name: path.read_bytes() for path in folder.iterdir()} == expected


def test_a_folder_that_refuses_is_asked_once(tmp_path, monkeypatch):
    tries = []

    def refusing(path, *_):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(Path, "open", refusing)
    with pytest.raises(OSError, match=r"Cannot write to .*Access is denied"):
        check_writable(tmp_path)
    assert len(tries) == 1


def test_a_missing_folder_is_made_and_left_empty(tmp_path):
    check_writable(tmp_path / "a" / "b")
    assert not any((tmp_path / "a" / "b").iterdir())
