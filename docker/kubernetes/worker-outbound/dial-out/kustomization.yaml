# Makes a base's workers dial out, and shuts their pods to every incoming connection.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
configMapGenerator:
  - name: sdmm-worker
    behavior: merge
    literals:
      - SDMM_OUTBOUND=true
      # For the probes, which run inside the pod.
      - SDMM_LISTEN=127.0.0.1:9000
patches:
  - target: {kind: NetworkPolicy}
    patch: |
      - {op: remove, path: /spec/ingress}
  - target: {group: apps}
    patch: |
      - {op: remove, path: /spec/template/spec/containers/0/ports}
      - {op: remove, path: /spec/template/spec/containers/0/startupProbe/httpGet}
      - {op: remove, path: /spec/template/spec/containers/0/livenessProbe/httpGet}
      - {op: remove, path: /spec/template/spec/containers/0/readinessProbe/httpGet}
      - {op: add, path: /spec/template/spec/containers/0/startupProbe/exec, value: {command: [sdmm, health]}}
      - {op: add, path: /spec/template/spec/containers/0/livenessProbe/exec, value: {command: [sdmm, health]}}
      - {op: add, path: /spec/template/spec/containers/0/readinessProbe/exec, value: {command: [sdmm, health]}}
