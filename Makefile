# `make` builds .venv. The other targets do so first when they must.
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
READY := $(VENV)/.ready
export PATH := $(BIN):$(PATH)

.PHONY: all demo test test-slow validate cluster debian references docs lint bench pins clean
all: $(READY)

# Bytecode is compiled on all cores, which pip cannot do. A few packages hold files that do not compile.
$(READY): requirements.txt pyproject.toml
	tools/system-packages
	test -x $(BIN)/pip || { python=$$(tools/find-python) && "$$python" -m venv $(VENV); }
	$(BIN)/pip install --quiet --no-deps --no-compile -r requirements.txt
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	$(BIN)/python -W ignore -m compileall -qq -j 0 -x '/tests/' $(VENV)/lib femdiff meshes lattice || true
	touch $@

# To run it again: make demo ARGS=--overwrite
demo: $(READY)
	$(BIN)/mpiexec -n 2 $(BIN)/femdiff demo glioma $(ARGS)

test: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal -m 'not (slow or long or cluster or debian)' $(ARGS)

test-slow: $(READY)
	tools/system-packages --browser
	$(BIN)/pytest -n 2 --dist worksteal -m 'slow and not long' $(ARGS)

validate: $(READY)
	tools/system-packages --validate
	$(BIN)/pytest -m long $(ARGS)

cluster: $(READY)
	tools/system-packages --cluster
	tools/cluster $(ARGS)

debian: $(READY)
	$(BIN)/pytest -m debian $(ARGS)

references: $(READY)
	$(BIN)/python -m tools.manual

docs: $(READY)
	$(BIN)/python -m tools.manual --check
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir tools/manual \
		--doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/pip install --quiet -c requirements.txt -r benchmarks/requirements.txt
	$(BIN)/python -m benchmarks $(ARGS)

# Pin the newest versions that pyproject.toml allows.
pins:
	rm -rf .venv-pins && "$$(tools/find-python)" -m venv .venv-pins
	.venv-pins/bin/pip install --quiet '.[dev]' hatchling editables
	.venv-pins/bin/pip freeze --all --exclude femdiff --exclude pip > requirements.txt
	rm -rf .venv-pins

clean:
	rm -rf $(VENV) build dist
