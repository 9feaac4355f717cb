"""Files in and out: SBML, data tables, problem files, results and checkpoints."""
