"""PEtab 1 and 2: a whole fitting problem, as an SBML model and tables."""
