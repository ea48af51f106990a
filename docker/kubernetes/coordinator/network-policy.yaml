apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sdmm-coordinator
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/component: coordinator}
  policyTypes: [Ingress, Egress]
  ingress:
    # Clients, workers that enrol, and Prometheus. Add `from` where their addresses are known.
    - ports:
        - {port: 8443}
  egress:
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: kube-system}
      ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    # S3, Postgres and workers. Narrow it to their addresses: a worker key chooses where probes go.
    - to:
        - ipBlock: {cidr: 0.0.0.0/0, except: [169.254.0.0/16]}
      ports:
        - {port: 443}
        - {port: 5432}
        - {port: 8443}
