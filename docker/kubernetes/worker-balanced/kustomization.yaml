# One trust domain behind one address, for pods that the coordinators cannot reach. The pods share a
# certificate and a secret, and do not enrol: register the address once, with `sdmm workers add`.
# It needs one Secret:
#   sdmm-worker  tls.crt and tls.key (for the Service's address), worker.secret
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../worker, service.yaml]
configMapGenerator:
  - name: sdmm-worker
    behavior: replace
    literals:
      - SDMM_TLS_CERT=/secrets/tls.crt
      - SDMM_TLS_KEY=/secrets/tls.key
      - SDMM_WORKER_SECRET_FILE=/secrets/worker.secret
patches:
  # Time for the load balancer to stop sending new connections.
  - target: {kind: Deployment}
    patch: |
      - op: add
        path: /spec/template/spec/containers/0/lifecycle
        value: {preStop: {exec: {command: [sleep, "10"]}}}
  # These pods call nobody.
  - target: {kind: NetworkPolicy}
    patch: |
      - {op: remove, path: /spec/egress}
