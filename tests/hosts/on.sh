#!/bin/bash
# usage: tests/hosts/on.sh HOST SHELL_COMMAND ...
# What ssh is to real nodes, for the hosts of hosts.sh. It keeps the environment and the current folder.
set -euo pipefail
if [[ ! -f /run/hosts/${1:-}.pid ]]; then
    echo "'${1:-}' is not a test host" >&2
    exit 255
fi
exec nsenter --target "$(<"/run/hosts/$1.pid")" --net --uts --ipc --mount --wdns="$PWD" sh -c "${*:2}"
