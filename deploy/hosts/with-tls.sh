#!/bin/sh
# Run a scheduler, a worker or coverblip with a cluster's certificates and Dask's settings.
set -eu
[ $# -ge 2 ] || { echo "usage: $0 CERTIFICATES COMMAND..." >&2; exit 2; }
certificates=$(cd -- "$1" && pwd)
shift

DASK_CONFIG=${DASK_CONFIG:-$(cd -- "$(dirname -- "$0")/.." && pwd)/dask.yaml}
export DASK_CONFIG
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME=tls
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$certificates/ca.pem"
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$certificates/cluster.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$certificates/cluster.key"
done
exec "$@"
