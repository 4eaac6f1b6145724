PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest

.PHONY: demo test quick test-long test-lowest lint docs bench evidence

demo: $(VENV)/installed
	$(BIN)/panelpipe demo

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

# Without the tests that tests/slow.txt lists.
quick: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow" $(ARGS)

# Long fuzzing, a kill at every step, and clusters whose workers expire.
test-long: $(VENV)/installed-dev
	PANELPIPE_LONG_TESTS=1 $(BIN)/pytest -m long $(ARGS)

# The suite on exactly the lower bounds of pyproject.toml.
test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/pytest $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict
	@echo "Open site/index.html. Search needs a server: $(BIN)/python -m http.server --bind 127.0.0.1 --directory site"

bench: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

evidence: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks.evidence $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/installed

$(VENV)/installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/installed

$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	grep -oE '"[^">]+>=[0-9.]+"' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/bounds.txt --editable ".[dev]"
	touch $@
