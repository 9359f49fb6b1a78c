# Gives each pod its lasting name, now-0.now-nodes and so on. It is not called "now": that is a
# top-level domain, so the name of a pod that is down would be looked up in public DNS.
apiVersion: v1
kind: Service
metadata:
  name: now-nodes
spec:
  clusterIP: None
  ipFamilyPolicy: PreferDualStack
  # A node becomes ready only once its peers can reach it.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: now
  ports:
    - {name: peers, port: 7000, targetPort: peers}
    - {name: http, port: 7001, targetPort: http}
