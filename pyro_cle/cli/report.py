"""`pyro-cle report`."""

import argparse
from pathlib import Path

from pyro_cle.disk.writing import check_writable
from pyro_cle.results.folder import ResultFolder, result_file

_SIGNATURE = b'<meta name="generator" content="pyro_cle">'


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=Path, metavar="RESULT", help="the folder of a fit, or a result's file")
    add("--out", type=Path, metavar="FILE", help="an HTML file (default: beside the result)")
    add("--overwrite", action="store_true", help="replace FILE even if it is no report")


def run(arguments: argparse.Namespace) -> None:
    source = result_file(arguments.result)
    folder = ResultFolder(source.parent)
    out = folder.report if source == folder.posterior else source.with_suffix(".html")
    if arguments.out is not None:
        out = arguments.out.expanduser()
        out = ResultFolder(out).report if out.is_dir() else out
    if out.exists() and (not out.is_file() or out.samefile(source)):
        raise ValueError(f"{out} cannot take the report. Give --out a name such as report.html.")
    if out.exists() and not arguments.overwrite and not _is_report(out):
        raise ValueError(f"{out} exists, and is no report. Add --overwrite, or give another --out.")
    check_writable(out.parent, "Choose another --out.")

    from pyro_cle.results.file import load_result, without_arviz
    from pyro_cle.results.report.page import write_report

    with without_arviz():
        write_report(load_result(source), out)
    print(f"Open the report: {out}")


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return _SIGNATURE in file.read(1024)
