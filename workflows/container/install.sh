#!/bin/sh
# Second half of the container recipe: install fodbids from the source tree around this file.
set -eu
umask 022

/opt/fodbids/bin/pip install --no-cache-dir --no-deps --no-build-isolation \
    "$(dirname "$0")/../.."
/opt/fodbids/bin/pip check
ln -s /opt/fodbids/bin/fodbids /opt/fodbids/bin/bids-validator-deno /usr/local/bin/

# The demo proves the install and leaves numba's kernels compiled for this CPU. numba only reads
# a cache that it could also write, so any user may. Where the image is read-only, it falls back
# on the home or the work folder.
trial=$(mktemp -d)
HOME=$trial NUMBA_CACHE_DIR=/opt/fodbids/kernels fodbids demo "$trial/demo"
rm -rf "$trial"
chmod -R a+rwX /opt/fodbids/kernels
