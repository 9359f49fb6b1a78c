#!/usr/bin/env bash
# Installs the committed code's wheel under each Python named. There, away from the source, it runs
# a project that uses NOW and the tests that touch the loop: on uvloop, then with uvloop removed.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

git clone --quiet "$checkout" "$scratch/source"
"${PYTHON:-python3}" -m build --wheel --outdir "$scratch/dist" "$scratch/source" >/dev/null
rm -r "$scratch"/source/{now,over,transport,now_over_pytest.py}
wheel=$(echo "$scratch"/dist/*.whl)
bin=$scratch/env/bin
tools=(fastapi hypothesis mypy noiseprotocol pytest pytest-asyncio pytest-timeout uvicorn)
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1

run_pytest() {
    "$bin/python" -c '
import asyncio, importlib.util, sys, pytest
if importlib.util.find_spec("uvloop"):
    import uvloop
    asyncio.set_event_loop_policy(uvloop.EventLoopPolicy())
sys.exit(pytest.main())' -q "$@"
}

run_tests() {
    echo "== $("$bin/python" --version), $1"
    (cd "$scratch/source/examples/pytest_project" && run_pytest)
    (cd "$scratch/source" && run_pytest tests/embedding tests/node/test_node.py "${@:2}")
}

for python in "$@"; do
    "$python" -m venv --clear "$scratch/env"
    "$bin/pip" install "$wheel" "${tools[@]}"
    (cd "$scratch/source/examples/pytest_project" && "$bin/mypy")
    run_tests "with uvloop" tests/transport/test_tcp.py # That file runs on both loops by itself.
    "$bin/pip" uninstall --yes uvloop
    run_tests "without uvloop"
done
