# Sourced by the other scripts. `use_environment NAME EXTRAS` makes the virtual environment
# .venv-NAME in the checkout, installs the project into it, and puts it first on PATH.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_environment() {
    local folder="$root/.venv-$1" python="${PYTHON:-python3}" wanted
    wanted="$root $2 $(cd "$root" && cat pyproject.toml setup.py hsparafac/kernels/*.[ch] | cksum)"
    if [ "$(cat "$folder/installed" 2>/dev/null)" != "$wanted" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "hsparafac needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
            exit 1
        fi
        echo "Installing into $folder ..." >&2
        "$python" -m venv --clear "$folder"
        "$folder/bin/python" -m pip install --quiet --editable "$root$2"
        echo "$wanted" >"$folder/installed"
    fi
    export PATH="$folder/bin:$PATH"
}
