PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(wildcard cpp_ext/cpu/*/*)

.PHONY: install demo test lint

install: .venv/installed

.venv/installed: pyproject.toml setup.py constraints.txt $(NATIVE)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/swath demo -o demo

test: install
	$(BIN)/pytest --numprocesses 2

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/typecheck
