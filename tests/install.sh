#!/usr/bin/env bash
# Installs the committed code from a wheel and from a git URL, outside the checkout, and runs the demo.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=$(cd "$checkout" && realpath --no-symlinks "$(command -v "${PYTHON:-python3}")")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone --quiet "$checkout" source
"$python" -m build --outdir dist source >/dev/null
rm -rf source

for package in dist/*.whl "git+file://$checkout"; do
    echo "== $package"
    "$python" -m venv --clear env
    env/bin/pip install --quiet --disable-pip-version-check "$package"
    env/bin/now demo --json
done
