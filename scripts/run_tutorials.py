"""Run the tutorials in a temporary copy, and store their outputs in the notebooks."""

import argparse
import base64
import io
import os
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from PIL import Image

TUTORIALS = Path(__file__).resolve().parents[1] / "tutorials"
#: Python prints a warning as "FILE:LINE: Category: text", and then that line of the file.
WARNING = re.compile(r"^\S.*?:\d+: (\w*Warning: .*\n)(?:  \S.*\n)?", re.MULTILINE)
#: Importing Pyro or sbi without ipywidgets warns about progress bars, which no tutorial shows.
IGNORED = "ignore:IProgress not found"


def execute(path: Path, quick: bool) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, the only kernel is that of this interpreter.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, km=kernel, record_timing=False, coalesce_streams=True)
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":  # A socket file needs no open port.
            kernel.transport, kernel.ip = "ipc", str(Path(folder, "kernel"))
        client.execute(
            cwd=str(shutil.copytree(TUTORIALS, Path(folder, "tutorials"))),
            env={**os.environ, "PYRO_CLE_QUICK": "1" if quick else "0", "PYTHONWARNINGS": IGNORED},
            cleanup_kc=True,
        )
    return notebook


def shrink(png: str) -> str:
    """The same base64 picture with a palette, at about a third of the size."""
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    buffer = io.BytesIO()
    image.quantize(256, dither=Image.Dither.NONE).save(buffer, "PNG", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def tidy(notebook: nbformat.NotebookNode) -> None:
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.output_type == "stream":
                output.text = WARNING.sub(r"\1", output.text)
            elif "image/png" in output.get("data", {}):
                output.data["image/png"] = shrink(output.data["image/png"])


def local_paths(notebook: nbformat.NotebookNode) -> list[str]:
    """The folders of this computer that the outputs name."""
    texts = [
        text
        for cell in notebook.cells
        for output in cell.get("outputs", [])
        for kind, text in output.get("data", {"text": output.get("text", "")}).items()
        if kind.startswith("text")
    ]
    folders = (TUTORIALS.parent, sys.prefix, Path.home(), tempfile.gettempdir())
    return [str(f) for f in folders if any(f"{f}{os.sep}" in text for text in texts)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="file names or their starts, such as 1 or 3_why")
    parser.add_argument("--quick", action="store_true", help="use small sizes, and store nothing")
    arguments = parser.parse_args()

    known = sorted(TUTORIALS.glob("*.ipynb"))
    chosen = [] if arguments.names else known
    for name in arguments.names:
        matches = [path for path in known if path.name.startswith(Path(name).name)]
        if not matches:
            parser.error(f"no tutorial {name!r}; there are {', '.join(p.stem for p in known)}")
        chosen += matches

    failed = False
    for path in dict.fromkeys(chosen):
        start = time.perf_counter()
        try:
            notebook = execute(path, arguments.quick)
        except CellExecutionError as error:
            print(f"{path.name} failed:\n{error}", file=sys.stderr)
            failed = True
            continue
        tidy(notebook)
        if folders := local_paths(notebook):
            print(f"{path.name} prints local paths: {', '.join(folders)}", file=sys.stderr)
            failed = True
        elif not arguments.quick:
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
