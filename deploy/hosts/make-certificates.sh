#!/bin/sh
# Make a new folder with the TLS files of one cluster: ca.pem, cluster.pem and cluster.key.
set -eu
[ $# -eq 1 ] || { echo "usage: $0 NEW_FOLDER" >&2; exit 2; }
umask 077
mkdir -- "$1"
cd -- "$1"

certificate() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 "$@"
}
certificate -subj "/CN=coverblip authority" -keyout ca.key -out ca.pem \
    -addext keyUsage=critical,keyCertSign
certificate -subj "/CN=coverblip cluster" -keyout cluster.key -out cluster.pem \
    -CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE
# Dask admits whatever this authority signed, so it must never sign again.
rm ca.key
