#!/bin/sh
# Admits waiting pods: certifies the ids in their logs, and publishes the public files that result.
# It uses the namespace of kubectl's current context.
set -eu
if [ $# -lt 2 ]; then
    echo "usage: $0 NETWORK-DIR POD..." >&2
    exit 2
fi
network=$1
shift
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

for pod in "$@"; do
    id=$(kubectl logs "$pod" --container admission | sed -n 's/^id \([0-9a-f]\{64\}\)$/\1/p')
    if [ -z "$id" ]; then
        echo "$pod has not printed its id yet; run this again once it has started" >&2
        exit 1
    fi
    now admit "$id" --dir "$network" --address "$pod.now-nodes:7000" --out "$scratch/$pod" >/dev/null
    mkdir -p "$network/admissions"
    cp "$scratch/$pod/node.toml" "$network/admissions/$id.toml"
    cp "$scratch/$pod/node.cert" "$network/admissions/$id.cert"
    echo "admitted $pod as $id"
done

kubectl create configmap now-admissions --from-file "$network/admissions" \
    --dry-run=client --output yaml >"$scratch/admissions.yaml"
kubectl apply --server-side --filename "$scratch/admissions.yaml"
