PYTHON ?= python3
VENV ?= .venv
# Further arguments for pip, such as a JAX version.
PINS ?=

.PHONY: demo test releases lint wheel-check clean

demo: $(VENV)/.core
	$(VENV)/bin/python examples/dispatch.py

# One BLAS thread for each worker, because idle ones spin and starve the other workers. The files
# keep their order, in which the last ones are quick, so that the workers finish together.
test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m pytest -q -n auto --dist loadfile --no-loadscope-reorder

# The programs in today's docs and in every release's, all through the compiler with its usual
# flags. Most recur, so compiled ones are kept for the run.
releases: $(VENV)/.torch
	cache=$$(mktemp -d) && trap 'rm -rf "$$cache"' EXIT && \
	JAX_COMPILATION_CACHE_DIR="$$cache" XLA_FLAGS= OPENBLAS_NUM_THREADS=1 \
	$(VENV)/bin/python -m pytest -q --compile-all tests/test_docs.py tests/releases/check_*.py

lint: $(VENV)/.test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

# Solve a batch, an LP file and a QP file from a wheel, away from the checkout.
wheel-check: $(VENV)/.core
	rm -rf build && $(VENV)/bin/python -m pip wheel -q --no-deps -w build/wheel .
	site=$$(mktemp -d) && trap 'rm -rf "$$site"' EXIT && \
	$(VENV)/bin/python -m pip install -q --no-deps --target "$$site" build/wheel/*.whl && \
	cp examples/dispatch.py "$$site" && cd "$$site" && test -f jaxipm/py.typed && \
	$(abspath $(VENV))/bin/python -c "import jaxipm, os; assert jaxipm.__file__.startswith(os.getcwd())" && \
	$(abspath $(VENV))/bin/python dispatch.py && \
	printf 'min\n [ x^2 + y^2 ] / 2\nst\n x + y >= 2\nend\n' > nearest.lp && \
	PYTHONPATH=. bin/jaxipm solve --no-cache jaxipm/cli/bakery.mps nearest.lp

clean:
	rm -rf .venv* build results *.egg-info

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install -q -e . $(PINS)
	touch $@

$(VENV)/.test: $(VENV)/.core
	$(VENV)/bin/python -m pip install -q -e ".[test,lint]" $(PINS)
	touch $@

$(VENV)/.torch: $(VENV)/.test
	$(VENV)/bin/python -m pip install -q -e ".[torch]" $(PINS)
	touch $@
