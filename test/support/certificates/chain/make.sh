#!/bin/sh
# Makes a chain of root, intermediate and leaf, and the containers that OpenSSL writes for them.
set -eu
cd "$(dirname "$0")"
key='-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 36500'
issue() {
  name=$1 issuer=$2
  shift 2
  openssl req -x509 $key -subj "/CN=$name" -CA "$issuer.pem" -CAkey "$issuer.key" -keyout "$name.key" -out "$name.pem" "$@"
}
openssl req -x509 $key -subj /CN=root -keyout root.key -out root.pem
issue issuing root
issue sibling root
for pair in leaf:issuing cousin:sibling; do
  issue "${pair%:*}" "${pair#*:}" -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost,DNS:origin.test
done
openssl crl2pkcs7 -nocrl -certfile issuing.pem -certfile root.pem -outform DER -out both.p7b
openssl x509 -in root.pem -addreject serverAuth -trustout -out rejected.pem
openssl x509 -in root.pem -addtrust emailProtection -trustout -out for-mail.pem
openssl x509 -in root.pem -addtrust serverAuth -trustout -out for-servers.pem
openssl pkcs12 -export -nokeys -in root.pem -passout pass: -out root.pfx
rm root.key issuing.key sibling.key
