# Whoever reaches a Dask port can run code there, so only these pods may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: scene-unmix
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: scene-unmix}
  policyTypes: [Ingress]
  ingress:
    - from: # the scheduler, the workers and the runner; workers choose their ports at random
        - podSelector:
            matchLabels: {app.kubernetes.io/name: scene-unmix}
    - from:
        - podSelector: # notebooks in this namespace
            matchLabels: {scene-unmix/client: "true"}
        - namespaceSelector: # the operator, which asks the scheduler how many workers it wants
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
      ports:
        - {port: 8786, protocol: TCP}
        - {port: 8787, protocol: TCP}
