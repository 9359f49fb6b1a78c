# Nodes reach each other's peer port, and not each other's API: they may share its token.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: now
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: now
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: peers}]
    - ports: [{port: http}]
      from:
        - podSelector:
            matchLabels:
              now-client: "true"
