PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test test-slow lint docs

setup: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: setup
	$(BIN)/torchfem-bq run rayleigh-benard-cylinder --out runs/demo --overwrite \
		--set n=4 --set time.end=50 --set time.average_from=30 --set output.every=2
	@echo "Open runs/demo/flow.png. For an animation: $(BIN)/torchfem-bq plot runs/demo --animate"

# Most tests are too small for threads, so two processes are nearly twice as fast.
test: setup
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal -m "not slow"

test-slow: setup
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal -m slow

docs: setup
	$(BIN)/mkdocs build --strict

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
