PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -rfEs --numprocesses 2 --dist worksteal

.PHONY: demo test test-slow gpu lint wheel-check

demo: .venv/.installed
	$(BIN)/python restore.py --image sample:astronaut --simulate --output restored/demo/astronaut.png --overwrite

test: .venv/.installed
	$(PYTEST) -m "not slow"

test-slow: .venv/.installed
	$(PYTEST) -m slow

gpu: .venv/.installed
	$(BIN)/python -m benchmarks.gpu --output results/gpu

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: .venv/.installed
	.ci/check-wheel

.venv/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
