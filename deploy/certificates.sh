#!/bin/sh
# Make a certificate authority, and one certificate that the members of one cluster share:
#   sh deploy/certificates.sh [FOLDER]
# The authority's key is thrown away, so nobody can sign another. Both last a year.
set -eu
folder=${1:-"$(dirname "$0")/certs"}
if [ -e "$folder/tls.key" ]; then
    echo "$folder holds a key already. Remove the folder to make a new one." >&2
    exit 1
fi
umask 077
mkdir -p "$folder"
cd "$folder"
trap 'rm -f ca.key ca.srl tls.csr tls.ext' EXIT
openssl req -x509 -newkey rsa:3072 -nodes -days 365 -subj "/CN=daskseis authority" \
    -addext "keyUsage=critical,keyCertSign" -keyout ca.key -out ca.crt
openssl req -newkey rsa:3072 -nodes -subj "/CN=daskseis" -keyout tls.key -out tls.csr
printf '%s\n' "basicConstraints=CA:FALSE" "authorityKeyIdentifier=keyid" \
    "extendedKeyUsage=serverAuth,clientAuth" > tls.ext
openssl x509 -req -in tls.csr -CA ca.crt -CAkey ca.key -CAcreateserial -days 365 -extfile tls.ext -out tls.crt
echo "Wrote ca.crt, tls.crt and tls.key in $folder."
