apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: now
spec:
  serviceName: now-nodes
  replicas: 16
  # No founder is ready until most of the others run, so they cannot start one by one.
  podManagementPolicy: Parallel
  # With Parallel pods, Kubernetes' own rolling update may stop a pod while others are unready, and
  # take a roster past f. So roll.sh does it instead. The null removes what was defaulted earlier.
  updateStrategy: {type: OnDelete, rollingUpdate: null}
  # roll.sh waits this long, so that the exchange after one pod's return ends before the next stops.
  minReadySeconds: 30
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: now
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Or each mount would open the key to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      # Nodes on one machine fail, and are broken into, together.
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      initContainers:
        # Makes the pod's key on its own volume, prints the id, and waits for admit.sh. Keys are in
        # no Secret: all pods would mount it, and one faulty pod could then speak for all.
        - name: admission
          image: now:0.2.0
          command:
            - sh
            - -euc
            - |
              trap 'exit 1' TERM
              id=$(now keygen)
              echo "id $id"
              until test -e "/etc/now/admissions/$id.cert"; do sleep 1; done
              install -m 600 "/etc/now/admissions/$id.cert" "$NOW_DIR/node.cert"
              install -m 600 "/etc/now/admissions/$id.toml" "$NOW_DIR/node.toml"
              if test -e /etc/now/secrets/api.token; then
                install -m 600 /etc/now/secrets/api.token "$NOW_DIR/api.token"
              fi
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          resources: &resources
            # No CPU limit: a throttled node looks like a failing one.
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          volumeMounts:
            - {name: state, mountPath: /var/lib/now}
            - {name: admissions, mountPath: /etc/now/admissions, readOnly: true}
            - {name: secrets, mountPath: /etc/now/secrets, readOnly: true}
      containers:
        - name: now
          image: now:0.2.0
          args: [run]
          env:
            # IPv4 and IPv6, whichever the cluster has.
            - {name: NOW_LISTEN, value: "[::]:7000"}
            - {name: NOW_API, value: "[::]:7001"}
          ports:
            - {name: peers, containerPort: 7000}
            - {name: http, containerPort: 7001}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          # Never /readyz: restarting the nodes of a stalled cluster would keep it stalled.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          securityContext: *confined
          resources: *resources
          volumeMounts:
            - {name: state, mountPath: /var/lib/now}
      volumes:
        - name: admissions
          configMap: {name: now-admissions, optional: true}
        - name: secrets
          secret: {secretName: now-api, optional: true}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 4Gi}
