PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
WHEELS := $(VENV)/wheels
SEEDS ?= 10000
TARGET ?= socket

# The tests start hundreds of processes, and each would compile every module again.
unexport PYTHONDONTWRITEBYTECODE
export PIP_DISABLE_PIP_VERSION_CHECK := 1

.PHONY: demo quick test lint simulate chaos soak fuzz bench

demo:
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet .
	.venv-demo/bin/python examples/demo.py

# No more than `make quick` needs, since the rest would double the wait for it.
$(VENV)/quick: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[test,nats]'
	touch $@

$(VENV)/ready: $(VENV)/quick
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev,nats,offload,video]'
	$(BIN)/python -m pip wheel --quiet --no-build-isolation --wheel-dir $(WHEELS) . hatchling
	rm $(WHEELS)/peerd-*.whl
	touch $@

# The tests that need no real time (tests/support/quick.py has the rule), and a few of the simulator's seeds.
quick: $(VENV)/quick
	$(BIN)/pytest --quick -q -rfE -n 2 --dist loadfile $(ARGS)
	$(BIN)/python -m tests.simulation --seeds 20

# Many tests wait for links to time out, so more workers than cores pay off.
test: $(VENV)/ready
	PATH="$(CURDIR)/$(BIN):$$PATH" PEERD_WHEELHOUSE="$(CURDIR)/$(WHEELS)" $(BIN)/pytest -q -n 5 --dist loadfile $(ARGS)

# Another target on the compiled build, as in `make compiled-test`. An extension that stayed would hide its source.
compiled-%: $(VENV)/ready
	trap 'find peerd -name "*.so" -delete' EXIT; trap 'exit 130' INT TERM; \
	  $(BIN)/python hatch_build.py . && $(MAKE) $*

lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

simulate: $(VENV)/ready
	$(BIN)/python -m tests.simulation --seeds $(SEEDS)

chaos: $(VENV)/ready
	$(BIN)/python -m tests.chaos

soak: $(VENV)/ready
	$(BIN)/python -m tests.soak $(ARGS)

fuzz: $(VENV)/ready
	$(BIN)/python -m pip install --quiet atheris==3.0.0
	$(BIN)/python -m tests.fuzz $(TARGET) $(TIME)

bench: $(VENV)/ready
	@for tool in redis-server nats-server mosquitto ruby spin; do command -v $$tool >/dev/null || \
	  { echo "$$tool is missing: apt-get install redis-server nats-server mosquitto ruby spin gcc"; exit 1; }; done
	$(BIN)/python -m pip install --quiet redis==8.2.1 hiredis==3.5.0 eclipse-zenoh==1.10.2 paho-mqtt==2.2.0 \
	  huey==3.5.5 rq==3.1.0
	$(BIN)/python -m benchmarks $(ARGS)
