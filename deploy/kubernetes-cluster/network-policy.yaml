# Dask runs whatever its clients send. Only the cluster's own pods, and those of this namespace that are labelled
# cvvdp-client=true, may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cvvdp-cluster
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: cvvdp-cluster}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/part-of: cvvdp-cluster}
    - from:
        - podSelector:
            matchLabels: {cvvdp-client: "true"}
      ports: [{port: 8786}]
