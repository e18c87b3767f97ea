# Sourced by the build scripts, so that they repeat only the steps that a change affects.

step() {  # FOLDER FUNCTION KEY: calls it, unless it last succeeded in this folder with this key
    local stamp=$1/stamps/$2
    [[ -f $stamp && $(<"$stamp") == "$3" ]] && return
    echo "${1##*/}: ${2//_/ }"
    mkdir -p "$1/stamps"
    rm -f "$stamp"
    "$2"
    echo "$3" >"$stamp"
}

digest() { find "$@" -type f ! -name '*.pyc' ! -name '*.so' -print0 | sort -z | xargs -0 sha256sum | sha256sum; }
