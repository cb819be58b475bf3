PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test quick slow lint hooks bench docs notebooks

demo: .venv/plain.stamp
	$(BIN)/vbjax demo --out vbjax-demo --overwrite

test: lint quick
	$(BIN)/pytest -n 2 --dist loadfile -m "not quick and not slow"

quick: .venv/dev.stamp
	$(BIN)/pytest -n 2 --dist loadfile -m quick --check-shapes

slow: .venv/dev.stamp
	$(BIN)/pytest -n 2 -m slow

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

hooks: .venv/dev.stamp
	$(BIN)/pre-commit install

bench: .venv/bench.stamp
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m bench

docs: .venv/docs.stamp
	$(BIN)/mkdocs build --strict

notebooks: .venv/notebooks.stamp
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/plain.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
