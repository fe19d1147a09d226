# Each target creates the environment and installs what it needs. For another interpreter:
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
# Extra arguments for the demo, pytest or the benchmark, as in: make bench ARGS=--quick
ARGS ?=
# Where executed notebooks go. The default refreshes their stored pictures.
NOTEBOOK_OUTPUT ?= notebooks

PY := $(VENV)/bin/python
INSTALL := $(PY) -m pip install --quiet --disable-pip-version-check
NOTEBOOKS := $(wildcard notebooks/*.ipynb)

.PHONY: demo test test-optimised soundness lint docs notebooks bench wheel-check env bench-env

demo: $(VENV)/.has-package
	$(PY) -m gq_jax $(ARGS)

test: $(VENV)/.has-test
	$(PY) -m pytest -n 2 --dist loadfile $(ARGS)

# XLA's optimisations change how sums round, and `make test` turns them off to compile sooner.
test-optimised: $(VENV)/.has-test
	GQ_JAX_TEST_OPTIMISED=1 $(PY) -m pytest -n 2 --dist loadfile -m rounding $(ARGS)

# The whole conformance test, of which `make test` runs a seeded part.
soundness: $(VENV)/.has-test
	GQ_JAX_SOUNDNESS=1 $(PY) -m pytest -n 2 --dist worksteal tests/test_conformance.py tests/certify $(ARGS)

lint: $(VENV)/.has-lint $(VENV)/.has-plot $(VENV)/.has-progress
	$(PY) -m ruff check .
	$(PY) -m pyright --pythonpath $(PY) gq_jax

docs: $(VENV)/.has-docs
	$(PY) -m mkdocs build $(ARGS)

# A notebook runs in its own folder, so the paths that it inherits must be absolute.
notebooks: $(VENV)/.has-notebooks
	$(if $(NOTEBOOKS),,$(error There is no notebook in notebooks/))
	PYTHONPATH="$(CURDIR)" GQ_JAX_DATA="$${GQ_JAX_DATA:+$$(cd "$$GQ_JAX_DATA" && pwd)}" \
		$(PY) -m nbconvert --to notebook --execute --coalesce-streams --ExecutePreprocessor.timeout=600 \
		--ExecutePreprocessor.record_timing=False --output-dir "$(NOTEBOOK_OUTPUT)" $(NOTEBOOKS)

bench: bench-env
	$(PY) -m benchmarks $(ARGS)

# Install as a user would, each time into a new environment outside the checkout: from a wheel of
# the working tree, then from the last commit. Run the demo and the README's first example in each,
# and in the last, the check of the device.
wheel-check:
	@set -eu; unset PYTHONPATH; export PIP_DISABLE_PIP_VERSION_CHECK=1; \
	python="$$("$(PYTHON)" -c 'import sys; print(sys.executable)')"; \
	url="$$("$$python" -c 'import pathlib; print(pathlib.Path.cwd().as_uri())')"; \
	scratch="$$(mktemp -d)"; trap 'rm -rf "$$scratch"' EXIT; \
	awk '/^```python/ { inside = 1; next } inside && /^```/ { exit } inside' README.md \
		>"$$scratch/example.py"; \
	cd "$$scratch"; \
	test -s example.py || { echo "README.md has no Python example to run." >&2; exit 1; }; \
	"$$python" -m venv environment; \
	environment/bin/python -m pip wheel --quiet --no-deps --wheel-dir dist "$(CURDIR)"; \
	for source in dist/*.whl "git+$$url"; do \
		echo "-- installing $$source"; \
		"$$python" -m venv --clear environment; \
		environment/bin/python -m pip install --quiet "$$source"; \
		environment/bin/python -m gq_jax; \
		environment/bin/python example.py; \
	done; \
	environment/bin/python -m gq_jax --check

env: $(VENV)/.created

bench-env: $(VENV)/.has-bench

$(VENV)/.created:
	@"$(PYTHON)" -c 'import sys; sys.version_info >= (3, 11) or sys.exit("gq_jax needs Python 3.11 or later: name one, as in make demo PYTHON=python3.11")'
	"$(PYTHON)" -m venv $(VENV)
	@touch $@

$(VENV)/.has-package: pyproject.toml $(VENV)/.created
	$(INSTALL) --editable .
	@touch $@

# One marker for each extra of pyproject.toml.
$(VENV)/.has-%: pyproject.toml $(VENV)/.created
	$(INSTALL) --editable ".[$*]"
	@touch $@
