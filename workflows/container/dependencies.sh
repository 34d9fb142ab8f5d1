#!/bin/sh
# First half of the container recipe, for Debian 12: Python and the pinned packages.
set -eu

apt-get update
DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
    ca-certificates python3-venv
rm -rf /var/lib/apt/lists/* /var/cache/apt/*.bin /var/cache/apt/archives/*.deb

python3 -m venv /opt/fodbids
/opt/fodbids/bin/pip install --no-cache-dir --no-deps -r "$(dirname "$0")/requirements.txt"
