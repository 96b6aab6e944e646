# gRPC from pods labelled cvvdp-client=true, metrics from the namespace `monitoring`, and nothing out.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cvvdp
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: cvvdp}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {cvvdp-client: "true"}
      ports: [{port: 8001}]
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports: [{port: 8002}]
