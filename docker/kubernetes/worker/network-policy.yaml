apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sdmm-worker
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/component: worker}
  policyTypes: [Ingress, Egress]
  ingress:
    # The coordinators. Add `from` with their addresses.
    - ports:
        - {port: 8443}
  egress:
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: kube-system}
      ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    # Enrolment. Narrow it to the coordinators' address.
    - to:
        - ipBlock: {cidr: 0.0.0.0/0, except: [169.254.0.0/16]}
      ports:
        - {port: 443}
