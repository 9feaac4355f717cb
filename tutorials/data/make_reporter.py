"""Simulate reporter.xlsx from reporter.xml, by Gillespie's method."""

from pathlib import Path

from openpyxl import Workbook

from pyro_cle import CLE, Simulator
from pyro_cle.plugins import Gaussian

HERE = Path(__file__).parent
TIMES = [4, 8, 12, 16, 20, 25, 30, 40]
TRUTH = {"transcription": 3.0, "decay": 0.3}
LOST = (2, 16)  # cell and time

model = CLE.from_sbml(HERE / "reporter.xml")
simulator = Simulator(model, TIMES, Gaussian("GFP", 8), list(TRUTH), integrator="gillespie")
cells = simulator([list(TRUTH.values())] * 3, seed=0)[..., 0].tolist()

book = Workbook()
sheet = book.active
sheet.title = "simulated"
sheet.append(["SIMULATED data, not measurements: transcription = 3, decay = 0.3, noise sd = 8"])
sheet.append([])
sheet.append(["cell", "time (min)", "GFP", "notes"])
for cell, readings in enumerate(cells, 1):
    for time, reading in zip(TIMES, readings, strict=True):
        rest = [None, "left out"] if (cell, time) == LOST else [round(reading)]
        sheet.append([f"cell {cell}", time, *rest])
book.save(HERE / "reporter.xlsx")
