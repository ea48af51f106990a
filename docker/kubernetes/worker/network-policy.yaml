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
    # Enrolment and tunnels. Narrow it to the coordinators. In this cluster, their Service leads to port 8443.
    - to:
        # Under Cilium an address block matches no pod.
        - namespaceSelector: {}
        # All but link-local addresses and the clouds' metadata services.
        - ipBlock: {cidr: 0.0.0.0/0, except: [169.254.0.0/16, 100.100.100.200/32]}
        - ipBlock: {cidr: "::/0", except: ["fe80::/10", "fd00:ec2::254/128"]}
      ports:
        - {port: 443}
        - {port: 8443}
