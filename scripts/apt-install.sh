#!/usr/bin/env bash
# Installs those of the named Debian packages that are missing, with sudo when not root.
set -euo pipefail

if ! command -v apt-get >/dev/null; then
    echo "This is not a Debian system, so these cannot be installed: $*. See docs/guides/install.md." >&2
    exit 1
fi
missing=()
for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0

root=()
if ((EUID != 0)); then
    command -v sudo >/dev/null || { echo "Ask an administrator to install: ${missing[*]}" >&2; exit 1; }
    root=(sudo)
fi
echo "Installing ${missing[*]}"
"${root[@]}" apt-get update -qq
"${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
