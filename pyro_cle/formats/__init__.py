"""Readers of what users bring: SBML, tables and problem files. They know nothing of inference."""
