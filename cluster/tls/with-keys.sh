#!/bin/sh
# Run a scheduler, a worker or a client that talks only to holders of the keys: with-keys.sh KEYS COMMAND...
set -eu
keys=$(cd "$1" && pwd)
shift
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$keys/authority.pem"
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$keys/member.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$keys/member.key"
done
exec "$@"
