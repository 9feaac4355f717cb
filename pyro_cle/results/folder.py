"""The folder that a fit writes to, and the guards that keep an earlier result safe."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

PLOTS = ("posterior", "pairs", "fit", "species", "progress")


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
    def checkpoint(self) -> Path:
        return self.path / "checkpoint.npz"

    def plot(self, name: str) -> Path:
        return self.path / f"{name}.png"

    @property
    def companions(self) -> list[Path]:
        """The files that go stale when `posterior` is replaced."""
        return [self.abc, self.summary, *map(self.plot, PLOTS)]

    def check_free(self) -> None:
        for file in (self.posterior, self.checkpoint, *self.companions):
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
        check_writable(self.path)
        for file in (self.posterior, self.checkpoint, *self.companions):
            if file.is_dir():
                raise ValueError(f"{file} is a folder, where a fit writes a file. Move it.")
        if sys.platform == "win32":
            yield
            return
        import fcntl

        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            # Some network file systems have no locks.
            with suppress(OSError):
                try:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise ValueError(
                        f"Another fit is writing to {self.path}. Wait, or choose another --out."
                    ) from None
            yield
        finally:
            os.close(descriptor)


def check_writable(folder: Path) -> None:
    """Makes the folder if it is missing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise ValueError(
            f"Cannot write to the folder {folder} ({reason}). Choose another --out."
        ) from error
