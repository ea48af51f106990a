# Sourced by the scripts that run Python. Makes a virtual environment with the packages of a
# requirements file, and puts it on the PATH.

use_python() {
  local requirements=$1 venv=${SDMM_VENVS:-$PWD/target/venvs}/$(basename "$(dirname "$1")")
  if ! cmp -s "$requirements" "$venv/installed.txt"; then
    python3 -m venv "$venv"
    "$venv/bin/pip" install -q -r "$requirements"
    cp "$requirements" "$venv/installed.txt"
  fi
  export PATH=$venv/bin:$PATH PYTHONDONTWRITEBYTECODE=1
}

# Sets SDMM_BIN to a release build, unless it names a binary already.
use_binary() {
  if [ -z "${SDMM_BIN:-}" ]; then
    cargo build --release --locked
    SDMM_BIN=${CARGO_TARGET_DIR:-target}/release/sdmm
  fi
  SDMM_BIN=$(realpath "$SDMM_BIN")
  export SDMM_BIN
}
