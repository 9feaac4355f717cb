"""What the speed benchmarks share: a stopwatch, the hardware, and Markdown tables."""

import os
import platform
import re
import time
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import torch


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def timed(work):
    """(seconds, result) of one call."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def best_of(repeats, work):
    return min((timed(work) for _ in range(repeats)), key=lambda pair: pair[0])


def print_hardware(*packages, quick=False):
    if quick:
        print("A quick run: its sizes are too small for the figures to mean anything.\n")
    listing = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    cpu = found[1] if found else platform.processor() or platform.machine()
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "llvmlite", *packages))
    print(
        f"{cpu} ({torch.backends.cpu.get_cpu_capability()}), {os.cpu_count()} logical cores, "
        f"{platform.system()}. Python {platform.python_version()}, {versions}.\n"
    )


def figure(value):
    """Three significant digits, and no exponent for large numbers."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)
