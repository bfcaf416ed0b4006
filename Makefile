# The interpreter to look for Firedrake in, or else to build it with.
PYTHON ?= python3
# Processes for the tests, and further arguments for pytest.
JOBS ?= 2
ARGS ?=

PYTEST = .venv/bin/pytest -n $(JOBS) --dist loadfile

export OMP_NUM_THREADS ?= 1

.PHONY: env demo test test-all lint docs

env:
	@$(PYTHON) scripts/make_env.py

demo: env
	.venv/bin/hdsa-tape run tracer --out results/tracer --force

test: env
	$(PYTEST) -m 'not slow' $(ARGS)

test-all: env
	$(PYTEST) $(ARGS)

docs: env
	.venv/bin/python -m mkdocs build

lint: env
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports --no-cache
	.venv/bin/mypy
