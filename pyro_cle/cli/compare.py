"""`pyro-cle compare`."""

import argparse
import math
from pathlib import Path

from pyro_cle.results.folder import result_file

#: A gap in log evidence of fewer standard errors than this may be chance.
_CLEAR = 2.0
#: The least odds that deserve each word, after Kass and Raftery (1995).
_STRENGTHS = ((150, "very strongly"), (20, "strongly"), (3, "moderately"))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "results", nargs="+", metavar="RESULT", help="the folders of fits, or results' files"
    )


def run(arguments: argparse.Namespace) -> None:
    files = {name: result_file(Path(name)) for name in arguments.results}
    if len({file.resolve() for file in files.values()}) < len(arguments.results):
        raise ValueError("A result is named twice. Name each once.")

    from pyro_cle.results.compare import compare
    from pyro_cle.results.file import load_result, without_arviz

    with without_arviz():
        table = compare({name: load_result(file) for name, file in files.items()})
    formats = dict.fromkeys(table, "{:.2f}".format) | {"probability": "{:.3g}".format}
    print(table.to_string(formatters=formats, index_names=False), end="\n\n")  # type: ignore[arg-type]
    (best, second), (evidence, errors, _) = table.index[:2], table.to_numpy()[:2].T
    gap = evidence[0] - evidence[1]
    strength = next((word for odds, word in _STRENGTHS if gap > math.log(odds)), None)
    if strength is None:
        print(f"The data do not tell {best} from {second}.")
    elif gap < _CLEAR * math.hypot(*errors):
        print(f"The gap from {best} to {second} is within its error. Raise fit.num_particles.")
    else:
        print(f"The data favour {best} over {second}, {strength}.")
