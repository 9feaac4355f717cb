"""MkDocs hooks: pages for the tutorials and the docstrings, and links that leave docs/."""

import os
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[1]
TUTORIALS = [ROOT / "tutorials/README.md", *sorted(ROOT.glob("tutorials/*.ipynb"))]
MODULES = [
    f"pyro_cle{suffix}"
    for suffix in ("", ".plugins", ".plots", ".models", ".hookspecs", ".testing")
]
LINK = re.compile(r"(?<!!)\[([^\]]*)\]\((?!https?:)([^)#\s]+)(#[^)\s]*)?\)")


def on_config(config: Any) -> None:
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    sections["Tutorials"][:] = map(_page_of, TUTORIALS)
    sections["Docstrings"][:] = [{module: f"docstrings/{module}.md"} for module in MODULES]


def on_files(files: Files, config: Any) -> None:
    for uri, content in [*_tutorials(), *_docstrings()]:
        files.append(File.generated(config, uri, content=content))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the repository. One to a file that the site lacks becomes its path."""
    uri = Path(page.file.src_uri)
    folder = ROOT / ("tutorials" if uri.parts[0] == "tutorials" else "docs")

    def relinked(link: re.Match[str]) -> str:
        text, target, anchor = link[1], (folder / link[2]).resolve(), link[3] or ""
        if not target.exists():
            return link[0]  # MkDocs reports it.
        if target in TUTORIALS or target.is_relative_to(ROOT / "docs"):
            relative = Path(os.path.relpath(_page_of(target), uri.parent))
            return f"[{text}]({relative.as_posix()}{anchor})"
        path = f"`{target.relative_to(ROOT).as_posix()}`"
        return path if text.startswith("`") else f"{text} ({path})"

    return LINK.sub(relinked, markdown)


def _page_of(source: Path) -> str:
    if source in TUTORIALS:
        return f"tutorials/{source.stem}.md"
    return source.relative_to(ROOT / "docs").as_posix()


def _tutorials() -> Iterator[tuple[str, str | bytes]]:
    yield _page_of(TUTORIALS[0]), TUTORIALS[0].read_text()
    for notebook in TUTORIALS[1:]:
        names = {"unique_key": notebook.stem}
        text, resources = MarkdownExporter().from_filename(str(notebook), names)
        # The theme styles only tables that have no class.
        yield _page_of(notebook), text.replace(' border="1" class="dataframe"', "")
        yield from ((f"tutorials/{name}", image) for name, image in resources["outputs"].items())


def _docstrings() -> Iterator[tuple[str, str]]:
    for name in MODULES:
        module, entries = import_module(name), []
        for member in module.__all__:
            # The source of pyro_cle.plugins is the folder plugins/, beside the package.
            home = getattr(module, member).__module__.replace("pyro_cle.plugins", "plugins")
            entries.append(f"::: {home if home.startswith('plugins') else name}.{member}")
        yield f"docstrings/{name}.md", "\n\n".join([f"# {name}", module.__doc__ or "", *entries])
