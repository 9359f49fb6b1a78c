# Any pods may share a roster, so the budget is that of the smallest one, whatever the replicas.
# With cluster_size 16 that has 11 members and f = 3: one pod for maintenance, and two for faults.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: now
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: now
