"""Curated BioModels without noise, at default settings, against reference solutions.

    python benchmarks/biomodels.py FOLDER

FOLDER holds index.tsv, and NAME.xml and NAME.csv (time, then each species' amount) for each model.
A model agrees if every species is within 2% of its range; for one that hardly moves, within a
millionth of its size. At an event's own time the value before it and after it both count.
The exit status is 0 if at least 85% agree within 15 s of CPU each.
"""

import sys

import numpy as np
import pandas as pd
from suites import parse_arguments, run_cases, solve

from pyro_cle import CLE
from pyro_cle.formats.sbml import open_sbml
from pyro_cle.model.module import network_of

SECONDS = 15


def check(folder, name):
    expected = pd.read_csv(folder / f"{name}.csv", index_col=0)
    model = CLE.from_sbml(folder / f"{name}.xml", system_size=1)
    source, scales = open_sbml(folder / f"{name}.xml", 1)
    times = expected.index.to_numpy(float)
    shifts = [-1e-7, 0, 1e-7] if source.events else [0]
    around = np.maximum(times[:, None] + shifts, 0)
    grid, rows = np.unique(around, return_inverse=True)
    values_of = solve(model, grid.tolist())
    network = network_of(model)
    known = {*model.species_names, *network.definitions}
    # The reference's own absolute error shows in a species that stays near 0.
    floor = 1e-12 * np.abs(expected.to_numpy()).max()
    errors = {}
    for species, right in expected.items():
        right = right.to_numpy()
        got = values_of(species if species in known else f"{species}_") / scales.species[species]
        gaps = np.abs(got[rows.reshape(around.shape)] - right[:, None]).min(1)
        scale = max(np.ptp(right), 5e-5 * np.abs(right).max(), floor, 1e-300)
        errors[species] = np.nan_to_num(gaps.max() / scale, nan=np.inf, posinf=np.inf)
    worst = max(errors, key=errors.get)
    return errors[worst] <= 0.02, f"{errors[worst]:.2g} of the range of {worst}"


def main():
    arguments = parse_arguments(__doc__, "index.tsv")
    names = sorted(path.stem for path in arguments.folder.glob("*.xml"))
    verdicts, seconds = run_cases(names, arguments, lambda name: check(arguments.folder, name))
    slow = [name for name, spent in seconds.items() if spent > SECONDS]
    print(f"Over {SECONDS} s: {', '.join(slow) or 'none'}")
    return 0 if verdicts["agrees"] - len(slow) >= 0.85 * verdicts.total() else 1


if __name__ == "__main__":
    sys.exit(main())
