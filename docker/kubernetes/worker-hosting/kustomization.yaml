# One trust domain that hosts matrices: ../worker as a StatefulSet, with a disk for each pod. It needs
# the same Secret. Never move its volumes to another domain.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../worker, service.yaml]
configMapGenerator:
  - name: sdmm-worker
    behavior: merge
    literals: [SDMM_WORKER_DATA_DIR=/var/lib/sdmm/shares]
patches:
  - target: {kind: Deployment}
    path: stateful-set.yaml
    options: {allowKindChange: true}
  # A pod that comes or goes moves shares, so the count is set by hand.
  - patch: |
      $patch: delete
      apiVersion: autoscaling/v2
      kind: HorizontalPodAutoscaler
      metadata: {name: sdmm-worker}
