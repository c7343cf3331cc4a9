#!/bin/sh
# Prints the path of the newest Python from 3.OLDEST to 3.NEWEST, or nothing if there is none.
# Usage: find_python.sh [OLDEST [NEWEST]]
check="import ensurepip, sys; v = sys.version_info
if ${1:-11} <= v.minor <= ${2:-99} and v.releaselevel == 'final': print(v.minor, v.micro, sys.executable)"
{
    for name in python3 $(seq -f 'python3.%g' 11 20); do command -v "$name"; done
    ls "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[1-9]*/bin/python3
    ls "$HOME"/.local/share/uv/python/cpython-3.1[1-9]*/bin/python3
} 2>/dev/null | while read -r python; do
    "$python" -c "$check" </dev/null 2>/dev/null
done | sort -n -k1,1 -k2,2 | tail -n 1 | cut -d ' ' -f 3-
