# Each target makes the environment that it needs. Choose the Python with `make PYTHON=python3.13`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal
# Python compiles the modules that it uses, in half the time that pip takes for all of them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-jax lint docs benchmark notebooks

run: $(VENV)/with-run
	$(BIN)/python experiments/sweep.py $(ARGS)

test: $(VENV)/with-test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/with-test
	$(PYTEST) -m slow $(ARGS)

# What depends most on JAX's version: compilation, caches, sweeps and the last bits of runs.
test-jax: $(VENV)/with-test
	$(PYTEST) tests/compile tests/support tests/sweep tests/training \
		tests/*/test_compilation.py tests/learners/test_invariance.py tests/learners/test_kit.py \
		tests/planning/test_gradients.py tests/planning/test_precision.py $(ARGS)

lint: $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/with-docs
	rm -rf build/pages
	mkdir -p build/pages/experiments
	cp -R README.md CHANGELOG.md CONTRIBUTING.md LICENSE docs examples build/pages
	cp experiments/*.toml build/pages/experiments
	$(BIN)/jupyter nbconvert --log-level WARN --to markdown --output-dir build/pages/notebooks notebooks/*.ipynb
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

benchmark: $(VENV)/with-benchmark
	$(BIN)/python experiments/benchmark.py $(ARGS)

notebooks: $(VENV)/with-notebooks
	cd notebooks && PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace *.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(if $(filter run,$*),,[$*])"
	touch $@
