"""`pyro-cle fit-each` on genes of 94 cells: its time, its memory, and a kill half way.

python benchmarks/many_genes.py ../shared/real/txburst/counts.csv [--genes 1000] [--kill]

Genes beyond the table's are its own again, with the cells drawn anew.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

PROBLEM = """
[model]
species = { off = 1, on = 0, mRNA = 0 }
parameters = { k_on = 1, k_off = 1, k_syn = 1 }
reactions = [
    { equation = "off -> on", rate = "k_on" },
    { equation = "on -> off", rate = "k_off" },
    { equation = "on -> on + mRNA", rate = "k_syn" },
    { equation = "mRNA ->", rate = 1 },
]
[data]
file = "counts.csv"
snapshots = true
time = inf
[observation]
model = "exact"
observed = ["mRNA"]
[priors]
k_on = "log_uniform(0.01, 100)"
k_off = "log_uniform(0.01, 100)"
k_syn = "log_uniform(1, 1000)"
[simulation]
integrator = "gillespie"
[derived]
burst_size = "k_syn / k_off"
"""


def usage(pid):
    """CPU seconds and MB, of a process and its workers."""
    own, children = psutil.Process(pid), psutil.Process(pid).children()
    cpu = sum(sum(each.cpu_times()[:2]) for each in [own, *children])
    return cpu, sum(each.memory_info().rss for each in [own, *children]) / 2**20


def run(folder, out, kill_after=None):
    words = ["fit-each", str(folder / "genes.toml"), "--out", str(folder / out), "--seed", "0"]
    with subprocess.Popen([sys.executable, "-m", "pyro_cle", *words, "--quiet"]) as process:
        seen, began = -1, time.monotonic()
        try:
            while process.poll() is None:
                if (count := len(list((folder / out).glob("*.nc")))) > seen:
                    (cpu, memory), seen = usage(process.pid), count
                    wall = time.monotonic() - began
                    print(f"{count} fits: {wall:.0f} s, {cpu:.1f} s of CPU, {memory:.0f} MB")
                    if kill_after is not None and count >= kill_after:
                        break
                time.sleep(0.2)
        finally:
            process.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=Path)
    parser.add_argument("--genes", type=int, default=1000)
    parser.add_argument("--kill", action="store_true", help="then again, killed and resumed")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    real = pd.read_csv(arguments.counts, index_col="cell")
    genes = {}
    for number in range(arguments.genes):
        again, column = divmod(number, real.shape[1])
        name, counts = real.columns[column], real.iloc[:, column].to_numpy()
        genes[f"{name}_{again}"] = rng.choice(counts, len(counts)) if again else counts
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.DataFrame(genes, real.index).to_csv(folder / "counts.csv")
        (folder / "genes.toml").write_text(PROBLEM)
        run(folder, "whole")
        table = pd.read_csv(folder / "whole/summary.csv")
        print(table.groupby("label")["verdict"].first().value_counts().to_dict())
        if arguments.kill:
            run(folder, "broken", arguments.genes // 2)
            run(folder, "broken")
            print("The same table:", table.equals(pd.read_csv(folder / "broken/summary.csv")))


if __name__ == "__main__":
    main()
