"""What the scripts that run a public test suite share: arguments, verdicts and the tally."""

import argparse
import time
import warnings
from collections import Counter
from pathlib import Path

import torch


def parse_arguments(description, landmark):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", help="run only those whose names end so")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="run every Nth case")
    arguments = parser.parse_args()
    if not (arguments.folder / landmark).exists():
        parser.error(f"{arguments.folder} has no {landmark}. Give the unpacked folder.")
    return arguments


def run_cases(names, arguments, check):
    """Print and count each case's verdict. `check(name)` says whether it agrees, and how well.

    Returns the counts and the CPU seconds of each case.
    """
    if arguments.cases:
        names = [name for name in names if name.endswith(tuple(arguments.cases))]
    verdicts, seconds = Counter(), {}
    for name in names[:: arguments.every]:
        began = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            verdict, detail = _judge(check, name)
        seconds[name] = time.process_time() - began
        if verdict == "DIFFERS":
            detail += "".join(f"\n    warning: {warning.message}" for warning in caught)
        print(
            f"{name} {verdict:7s} {seconds[name]:5.1f} s {len(caught)} warnings", detail, flush=True
        )
        verdicts[verdict] += 1
    tally = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
    print(f"{tally}; {sum(seconds.values()):.0f} s of CPU, at most {max(seconds.values()):.1f} s")
    return verdicts, seconds


def _judge(check, name):
    try:
        agrees, detail = check(name)
    except Exception as error:
        _, named, reason = str(error).partition("Not supported: ")
        return ("refused", reason) if named else ("FAILED", f"{error!r:.300}")
    return "agrees" if agrees else "DIFFERS", detail


def solve(model, times):
    """The noise-free solution, as a function from an expression to its values at `times`."""
    paths = model.double().simulate(times, integrator="ode")
    return lambda expression: model.evaluate(expression, paths, times)[0].to(torch.float64).numpy()
