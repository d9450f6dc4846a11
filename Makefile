PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test coverage benchmark paper

demo: .venv/user
	$(BIN)/dml4ssi demo

test: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/pytest -q -n 2

coverage: .venv/dev
	$(BIN)/python -m evidence.coverage

benchmark: .venv/dev
	$(BIN)/python -m pip install -q -e ".[benchmark]"
	$(BIN)/python -m evidence.benchmark

paper: .venv/dev
	$(BIN)/python -m evidence.paper

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/user: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[demo]"
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[dev]"
	touch $@
