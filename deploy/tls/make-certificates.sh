#!/usr/bin/env bash
# Makes FOLDER, with a certificate authority, a certificate for each Dask role, and Dask's settings for them.
set -euo pipefail

if [[ $# -lt 1 || $# -gt 2 || ! ${2:-365} =~ ^[1-9][0-9]*$ ]]; then
    echo "Usage: $0 FOLDER [DAYS]" >&2
    exit 2
fi
days=${2:-365}
umask 077
mkdir -- "$1" # Fails if it exists, so keys in use are never replaced.
cd -- "$1"

# A file of our own, since the system's adds extensions that differ from one machine to the next.
printf '[req]\ndistinguished_name = name\n[name]\n' >openssl.cnf

certify() {
    local name=$1
    shift
    openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$name.key"
    openssl req -x509 -config openssl.cnf -key "$name.key" -out "$name.pem" -days "$days" \
        -subj "/CN=scene-unmix $name" -addext subjectKeyIdentifier=hash "$@"
}

certify ca -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
folder=${PWD//\'/\'\'} # as YAML quotes it
cat >dask.yaml <<END
distributed:
  scheduler: {preload: [scene_unmix.dask_tls]}
  worker: {preload: [scene_unmix.dask_tls]}
  nanny: {preload: [scene_unmix.dask_tls]}
  client: {preload: [scene_unmix.dask_tls]}
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: '$folder/ca.pem'
END
for role in scheduler worker client; do
    certify "$role" -CA ca.pem -CAkey ca.key -addext authorityKeyIdentifier=keyid \
        -addext basicConstraints=critical,CA:FALSE -addext extendedKeyUsage=serverAuth,clientAuth
    echo "      $role: {cert: '$folder/$role.pem', key: '$folder/$role.key'}" >>dask.yaml
done
rm ca.key openssl.cnf # Without this key, no one can certify anyone else.
printf 'export DASK_CONFIG=%q\n' "$PWD/dask.yaml"
