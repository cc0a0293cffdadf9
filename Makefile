PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
# The pinned NumPy has no wheel for later Pythons, and pip would set about compiling it.
PINS = $(shell $(PYTHON) -c 'import sys; print("--constraint constraints.txt" * (sys.version_info < (3, 15)))')

.PHONY: demo serve test lint benchmarks

demo: $(READY)
	$(BIN)/outlay demo

serve: $(READY)
	$(BIN)/outlay serve

test: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadscope

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(READY)
	$(BIN)/python -m benchmarks --write

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("Outlay needs Python 3.11 or later." if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(PINS) --editable '.[dev]'
	touch $@
