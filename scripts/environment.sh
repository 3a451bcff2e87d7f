# Sourced by the other scripts. `use_environment NAME EXTRAS [PIN...]` makes the virtual environment
# .venv-NAME in the checkout, installs the project into it, and puts it first on PATH.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_environment() {
    local folder="$root/.venv-$1" extras="$2" python="${PYTHON:-python3}" wanted began=$SECONDS
    shift 2
    wanted="$root $extras $* $(cd "$root" && cat pyproject.toml setup.py hsparafac/kernels/compiled/*.[ch] | cksum)"
    if [ "$(cat "$folder/installed" 2>/dev/null)" != "$wanted" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "hsparafac needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
            exit 1
        fi
        echo "Installing into $folder ..." >&2
        "$python" -m venv --clear "$folder"
        if [[ $extras == *test* ]]; then
            # s3fs accepts few versions of botocore, and moto's boto3 needs the one that equals its
            # own. Left to itself, pip tries hundreds of pairs.
            install_into "$folder" s3fs $(printf '%s\n' "$@" | grep -E '^(s3fs|fsspec)==' || true)
            local version
            version=$("$folder/bin/python" -c 'import botocore; print(botocore.__version__)')
            set -- "$@" "botocore==$version" "boto3==$version"
        fi
        install_into "$folder" "$@" --editable "$root$extras"
        echo "$wanted" >"$folder/installed"
        echo "Installed in $((SECONDS - began)) s." >&2
    fi
    export PATH="$folder/bin:$PATH"
}

# pip, with a line for each package and stage. Its errors and exit status pass through.
install_into() {
    "$1/bin/python" -u -m pip install --disable-pip-version-check "${@:2}" | while read -r line; do
        case $line in
            Collecting*) echo "  ${line%% (from *}" ;;
            "Building wheels"*) echo "  Compiling" ;;
            "Installing collected"*) echo "  Unpacking, which takes the longest" ;;
            INFO:*) echo "  $line" ;;
        esac
    done >&2
}
