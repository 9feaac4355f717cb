#!/usr/bin/env bash
# Installs the committed tree into a new environment outside the checkout, without the extras,
# from a wheel and then from a git URL, and uses it as a newcomer would.
set -euo pipefail
cd "$(dirname "$0")/.."
root="$PWD"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

git clone --quiet "$root" "$scratch/source"
.venv/bin/python -m build --outdir "$scratch/dist" "$scratch/source" > "$scratch/build.log" 2>&1 ||
  { cat "$scratch/build.log"; exit 1; }
.venv/bin/python -m venv "$scratch/env"
cd "$scratch"

for origin in "$scratch"/dist/*.whl "git+file://$root"; do
  env/bin/pip install --quiet --constraint "$root/constraints.txt" "$origin"
  env/bin/python "$root/scripts/check_installed.py" "$scratch/source"
  env/bin/pyro-cle fit --example influenza --out fit | tee fit.log
  tail -n 1 fit.log | grep --quiet 'fit/report.html$'
  grep --quiet 'id="verdict" class="sound"' fit/report.html
  grep --quiet 'src="data:image/png' fit/report.html
  rm -r fit
  env/bin/pip uninstall --quiet --yes pyro-cle
  echo "The install from $origin works."
done
