#!/bin/sh
# Runs the results and plotting code under arviz 1.x, and opens each arviz's file in the other.
# PYTHON312 is a Python 3.12 or later. PYTHON is the project's own, with arviz 0.23.
set -eu
cd "$(dirname "$0")/.."
old="${PYTHON:-.venv/bin/python}"
new=.venv-arviz1/bin/python
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

[ -x "$new" ] || "${PYTHON312:-python3.12}" -m venv .venv-arviz1
# No torch: the code under test must not need it.
"$new" -m pip install --quiet "arviz>=1,<2" xarray "h5netcdf[h5py]" matplotlib jinja2 platformdirs

export PYTHONPATH="$PWD" MPLBACKEND=Agg
"$old" -m pyro_cle fit tests/fixtures/problem_v1/problem.toml --out "$scratch" --quiet
"$new" scripts/arviz_round_trip.py 1 "$scratch/posterior.nc" "$scratch/from_1.nc"
"$new" scripts/arviz_round_trip.py 1 "$scratch/from_1.nc" "$scratch/again.nc"
"$old" scripts/arviz_round_trip.py 0 "$scratch/from_1.nc" "$scratch/from_0.nc"
