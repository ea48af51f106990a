# ../coordinator behind an Ingress, for a cluster that gives out no load balancers. It needs the same
# Secrets. The Ingress controller ends TLS, so it sees keys, matrices and every outbound worker's shares.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../coordinator, ingress.yaml]
configMapGenerator:
  - name: sdmm-coordinator
    behavior: merge
    literals: [SDMM_BEHIND_PROXY=true]
patches:
  - target: {kind: Service}
    patch: |
      - {op: replace, path: /spec/type, value: ClusterIP}
