# Whoever can reach a Dask scheduler or worker can run code on it. This has effect only with a network plugin that
# enforces policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: panelpipe
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: panelpipe
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: panelpipe
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: panelpipe-run
        # The operator asks the scheduler to retire workers when the cluster is scaled down.
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
