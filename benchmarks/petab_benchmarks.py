"""Published PEtab problems: the log likelihood at the nominal values, against a reference.

    python benchmarks/petab_benchmarks.py FOLDER

FOLDER holds a folder NAME for each problem of the PEtab benchmark collection, with NAME.yaml and
nominalSimulation_NAME.tsv: the observables by another solver, row for row with the measurements.
The reference is the likelihood of those, computed here from the tables.
The exit status is 0 if all agree within 0.1.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats
from suites import parse_arguments, run_cases

from pyro_cle.problems.petab import load_petab


def reference(folder):
    """For normal noise whose sd is the one entry of noiseParameters."""

    def table(kind, **options):
        return pd.read_csv(folder / f"{kind}_{folder.name}.tsv", sep="\t", **options)

    data, simulated = table("measurementData"), table("nominalSimulation")["simulation"]
    nominal = table("parameters", index_col="parameterId")["nominalValue"]
    scales = table("observables", index_col="observableId")["observableTransformation"]
    sd = np.array([float(nominal.get(str(entry), entry)) for entry in data["noiseParameters"]])
    scale = scales[data["observableId"]].to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        on_log = stats.lognorm.logpdf(
            data["measurement"], np.where(scale == "log10", np.log(10), 1) * sd, scale=simulated
        )
    return np.where(
        scale == "lin", stats.norm.logpdf(data["measurement"], simulated, sd), on_log
    ).sum()


def check(folder):
    got, right = load_petab(folder / f"{folder.name}.yaml").log_likelihood(), reference(folder)
    return abs(got - right) <= 0.1, f"{got:.4f}, reference {right:.4f}"


def main():
    arguments = parse_arguments(__doc__, ".")
    names = sorted(path.parent.name for path in arguments.folder.glob("*/nominalSimulation_*"))
    verdicts, _ = run_cases(names, arguments, lambda name: check(arguments.folder / name))
    return 0 if verdicts["agrees"] == verdicts.total() else 1


if __name__ == "__main__":
    sys.exit(main())
