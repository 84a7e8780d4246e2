#!/bin/sh
# Make an authority, and one certificate that all members of a cluster share: certify.sh KEYS
set -eu
umask 077
mkdir "$1"
cd "$1"
make_key="openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 365"
$make_key -subj "/CN=factorcd authority" -keyout authority.key -out authority.pem \
    -addext keyUsage=critical,keyCertSign
$make_key -subj "/CN=factorcd member" -keyout member.key -out member.pem \
    -addext basicConstraints=critical,CA:FALSE -CA authority.pem -CAkey authority.key
rm authority.key  # so that no other certificate can ever be signed
