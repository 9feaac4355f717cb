PYTHON ?= python3
# The folder of reference posteriors that `make bench` measures fits against.
REFERENCE ?= ../shared/reference
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
INSTALLED := .venv/installed

.PHONY: demo test lint docs tutorials bench install

demo: $(INSTALLED)
	$(BIN)/pyro-cle fit --example influenza --out demo --overwrite

# One thread a process: the tests' tensors are too small to share.
test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --quiet -n 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(INSTALLED)
	$(PIP) --editable ".[docs]"
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

tutorials: $(INSTALLED)
	$(BIN)/python scripts/run_tutorials.py $(ARGS)

bench: $(INSTALLED)
	$(PIP) --requirement benchmarks/requirements.txt
	$(BIN)/python benchmarks/exact_route.py --reference $(REFERENCE)
	$(BIN)/python benchmarks/speed_simulation.py
	$(BIN)/python benchmarks/speed_fit.py --reference $(REFERENCE) --cap 60 --seeds 1
	$(BIN)/python benchmarks/speed_scaling.py

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) --editable ".[sbml,petab,dask,dev]"
	touch $@
