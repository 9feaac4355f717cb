"""Conformance with the semantic cases of the SBML Test Suite, without noise.

    python benchmarks/sbml_semantic.py FOLDER

FOLDER holds index.tsv, and a folder for each case with its model, settings and results.
A case agrees if every value is within the case's own tolerances.
The exit status is 0 if at least 90% agree and the others are refused by name.
"""

import sys

import numpy as np
import pandas as pd
from suites import parse_arguments, run_cases, solve

from pyro_cle import CLE
from pyro_cle.formats.sbml import open_sbml
from pyro_cle.formats.sbml.translation import with_events
from pyro_cle.model.expression import Symbol


def check(folder, case, model_file):
    lines = (folder / f"{case}-settings.txt").read_text().splitlines()
    settings = dict(map(str.strip, line.split(":", 1)) for line in lines if ":" in line)
    variables, concentrations = (
        [name.strip() for name in settings[key].split(",")]
        for key in ("variables", "concentration")
    )
    expected = pd.read_csv(folder / f"{case}-results.csv", skipinitialspace=True).to_numpy(float)
    values_of = solve(CLE.from_sbml(folder / model_file, system_size=1), expected[:, 0].tolist())
    # Only to say what the file's ids are called in the model.
    symbols, _ = with_events(*open_sbml(folder / model_file, 1))
    worst, culprit = 0.0, ""
    for name, right in zip(variables, expected.T[1:], strict=True):
        if species := symbols.source.species.get(name):
            got = values_of(symbols.names[name]) / symbols.scales.species[name]
            if name in concentrations and species.compartment in {
                *symbols.parameters,
                *symbols.definitions,
                *symbols.initial,
            }:
                got = got / values_of(species.compartment)
        else:
            got = values_of(symbols.text(symbols.formula(Symbol(name), name)))
        allowed = float(settings["absolute"]) + float(settings["relative"]) * np.abs(right)
        same = (got == right) | (np.isnan(got) & np.isnan(right))
        with np.errstate(invalid="ignore", divide="ignore"):
            misses = np.nan_to_num(np.where(same, 0, np.abs(got - right) / allowed), nan=np.inf)
        if misses.max() > worst:
            row = misses.argmax()
            worst = misses[row]
            culprit = f": {name} at {expected[row, 0]:g} is {got[row]:g}, not {right[row]:g}"
    return worst <= 1, f"{worst:.2g} of the tolerance{culprit if worst > 1 else ''}"


def main():
    arguments = parse_arguments(__doc__, "index.tsv")
    models = pd.read_csv(arguments.folder / "index.tsv", sep="\t", dtype=str, index_col=0)["model"]
    verdicts, _ = run_cases(
        list(models.index), arguments, lambda n: check(arguments.folder / n, n, models[n])
    )
    sound = verdicts["agrees"] + verdicts["refused"] == verdicts.total()
    return 0 if sound and verdicts["agrees"] >= 0.9 * verdicts.total() else 1


if __name__ == "__main__":
    sys.exit(main())
