"""The folder that a fit writes to, and the guards that keep an earlier result safe."""

import os
import sys
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from pyro_cle.disk.writing import check_writable, remove_drafts, write_together

PLOTS = (
    "posterior",
    "pairs",
    "fit",
    "species",
    "residuals",
    "cells",
    "random_effects",
    "covariates",
    "progress",
    "curves",
    "derived",
    "update",
)


@dataclass(frozen=True)
class ResultFolder:
    path: Path

    @property
    def posterior(self) -> Path:
        return self.path / "posterior.nc"

    @property
    def abc(self) -> Path:
        """The ABC result, once a refined one has taken its place."""
        return self.path / "abc.nc"

    @property
    def summary(self) -> Path:
        return self.path / "summary.csv"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoint.npz"

    def plot(self, name: str) -> Path:
        return self.path / f"{name}.png"

    @property
    def companions(self) -> list[Path]:
        """The files that go stale when `posterior` is replaced."""
        return [self.abc, self.summary, *map(self.plot, PLOTS), self.report]

    @property
    def files(self) -> list[Path]:
        return [self.posterior, self.checkpoint, *self.companions]

    def replace_result(self, contents: Mapping[Path, bytes]) -> None:
        """The folder holds one fit or the other, and what it will not take is kept elsewhere."""
        try:
            write_together(contents, stale=self.companions)
        except OSError as error:
            raise OSError(
                f"{error.filename} could not be written ({error.strerror}), so the results in "
                f"{self.path} are left as they were. {_rescue(contents)}"
            ) from error

    def check_free(self) -> None:
        for file in self.files:
            if file.exists():
                resume = "--resume to continue it, " if self.checkpoint.exists() else ""
                raise ValueError(
                    f"{self.path} holds an earlier result ({file.name}). "
                    f"Add {resume}--overwrite to replace it, or choose another --out."
                )

    def check_resumable(self, refine: bool) -> None:
        if not self.checkpoint.is_file():
            raise ValueError(f"There is no {self.checkpoint} to resume. Leave out --resume.")
        if self.abc.exists() and not refine:
            raise ValueError(
                f"{self.posterior} is a refined result, which --resume would replace with an ABC "
                "one. Add --refine."
            )

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Makes the folder, and keeps a second fit out of it meanwhile."""
        check_writable(self.path, "Choose another --out.")
        with locked(self.path):
            for file in self.files:
                _check_replaceable(file)
                remove_drafts(file)
            yield


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps a second fit out of it."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        # Some network file systems have no locks.
        with suppress(OSError):
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(
                    f"Another fit is writing to {folder}. Wait, or choose another --out."
                ) from None
        yield
    finally:
        os.close(descriptor)


def result_file(path: Path) -> Path:
    """The file of a result that a user names by the file or by its folder."""
    path = path.expanduser()
    file = ResultFolder(path).posterior if path.is_dir() else path
    if not file.is_file():
        raise ValueError(f"There is no file {file}. Name the folder that a fit wrote to.")
    return file


def _check_replaceable(file: Path) -> None:
    if file.is_dir():
        raise ValueError(f"{file} is a folder, where a fit writes a file. Move it.")
    try:
        # This changes nothing, and Windows refuses it while the file is open.
        with suppress(FileNotFoundError):
            file.replace(file)
    except OSError as error:
        raise OSError(
            f"{file} cannot be replaced ({error.strerror}). Close it if another program has it "
            "open, or choose another --out."
        ) from error


def _rescue(contents: Mapping[Path, bytes]) -> str:
    """Writes to the folder for temporary files, and says what became of the fit."""
    try:
        spare = Path(tempfile.gettempdir()) / f"pyro-cle-{uuid.uuid4().hex[:12]}"
        spare.mkdir(mode=0o700)
        write_together({spare / path.name: content for path, content in contents.items()})
    except OSError:
        return "Make room or close the file, then run the same command with --resume."
    return f"The new fit is in {spare}: move it somewhere safe."
