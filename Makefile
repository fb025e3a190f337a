# Each target makes its own virtual environment, so Python is all that it needs.
PYTHON ?= python3
BIN := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
# Packages are compiled as they are first imported. Without that cache, each process that a test starts takes seconds.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs

demo: .venv-demo/installed
	.venv-demo/$(BIN)/mhe demo

test: .venv/installed
	.venv/$(BIN)/python -m pytest -n auto

test-all: .venv/installed
	.venv/$(BIN)/python -m pytest -n auto -m ""

lint: .venv/installed
	.venv/$(BIN)/ruff check .
	.venv/$(BIN)/ruff format --check .
	.venv/$(BIN)/mypy

docs: .venv/installed
	.venv/$(BIN)/mkdocs build --strict

.venv-demo/installed: EXTRAS :=
.venv/installed: EXTRAS := [dev]
.venv-demo/installed .venv/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/$(BIN)/python -m pip install --quiet --no-compile --editable ".$(EXTRAS)"
	touch $@
