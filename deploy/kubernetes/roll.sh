#!/bin/sh
# Replaces the pods that are out of date, one at a time, and each only once all the others have been
# ready for minReadySeconds. It may be interrupted, and run again.
# It uses the namespace of kubectl's current context.
set -eu

# Prints what may be done now, as "done", "wait WHY" or "replace POD", and then the other pods.
survey() {
    spec=$(kubectl get statefulset now --output 'jsonpath={.metadata.generation},{.status.observedGeneration},{.spec.replicas},{.status.updateRevision}')
    pods=$(kubectl get pods --selector app.kubernetes.io/name=now --output 'jsonpath={range .items[*]}{.metadata.name},{.metadata.labels.controller-revision-hash},{.metadata.deletionTimestamp},{.status.conditions[?(@.type=="Ready")].status},{.status.conditions[?(@.type=="Ready")].lastTransitionTime}{"\n"}{end}')
    printf '%s\n%s\n' "$spec" "$pods" | awk -F, '
        NR == 1 { observed = $1 == $2; replicas = $3; revision = $4; next }
        NF == 0 { next }
        {
            since[++count] = $5; names[count] = $1
            old = $2 != revision && $3 == ""
            if (old) next_pod = $1
            if ($3 != "" || $4 != "True") { down++; waiting = waiting " " $1; if (old) old_down = $1 }
        }
        END {
            # To replace the one pod that is down takes no second one down, and undoes a bad update.
            if (old_down) next_pod = old_down
            if (!observed) print "wait for Kubernetes to see the change"
            else if (count != replicas) print "wait for " replicas " pods, not " count + 0
            else if (down > (old_down ? 1 : 0)) print "wait for" waiting
            else print next_pod ? "replace " next_pod : "done"
            for (n = 1; n <= count; n++) if (names[n] != next_pod) print names[n], since[n]
        }'
}

# An eviction, unlike a deletion, also keeps to the disruption budget while a machine is drained.
evict() {
    printf '{"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": "%s"}}' "$1" |
        kubectl create --raw "/api/v1/namespaces/$namespace/pods/$1/eviction" --filename - >/dev/null
}

namespace=$(kubectl get statefulset now --output 'jsonpath={.metadata.namespace}')
quiet=$(kubectl get statefulset now --output 'jsonpath={.spec.minReadySeconds}')
said=
while :; do
    before=$(survey)
    step=$(echo "$before" | sed -n 1p)
    [ "$step" = "$said" ] || echo "$step"
    said=$step
    case $step in
    done) exit 0 ;;
    replace*)
        sleep "${quiet:-0}"
        after=$(survey)
        if [ "$after" = "$before" ]; then evict "${step#replace }" || sleep 2; fi
        ;;
    *) sleep 2 ;;
    esac
done
