#!/bin/sh
# Makes the tests' certificates. Their keys are public, so nothing but the tests may trust them.
set -eu
cd "$(dirname "$0")"
key='-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 36500'
authority() {
  openssl req -x509 $key -subj "/CN=$2/O=proxywide tests" -keyout "$1.key" -out "$1.pem"
}
leaf() {
  openssl req -x509 $key -subj "/CN=$1" -CA "$2.pem" -CAkey "$2.key" -keyout "$1.key" -out "$1.pem" \
    -addext basicConstraints=CA:FALSE -addext "subjectAltName=$3"
}
authority ca 'Test CA'
authority private-ca 'Inspection CA'
leaf origin ca 'DNS:localhost,DNS:origin.test,DNS:*.origin.test,IP:127.0.0.1,IP:::1'
leaf named ca 'DNS:origin.test'
leaf proxy ca 'DNS:localhost,IP:127.0.0.1,IP:::1'
leaf client ca 'DNS:client.test'
leaf private private-ca 'DNS:localhost,DNS:origin.test,IP:127.0.0.1'
rm ca.key private-ca.key
