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
    # The store, Postgres and workers. Narrow it to them: a worker key chooses where probes go.
    - to:
        # Under Cilium an address block matches no pod.
        - namespaceSelector: {}
        # All but link-local addresses and the clouds' metadata services.
        - ipBlock: {cidr: 0.0.0.0/0, except: [169.254.0.0/16, 100.100.100.200/32]}
        - ipBlock: {cidr: "::/0", except: ["fe80::/10", "fd00:ec2::254/128"]}
      ports:
        - {port: 443}
        - {port: 5432}
        - {port: 8443}
