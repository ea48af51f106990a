# One trust domain, whose pods the coordinators can reach by address. Each pod enrols as a replica.
# Where they cannot, use ../worker-outbound. It needs one Secret:
#   sdmm-worker  api.key (the domain's worker key), ca.crt (the coordinator's certificate or authority)
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
labels:
  - pairs: {app.kubernetes.io/name: sdmm, app.kubernetes.io/component: worker}
    includeSelectors: true
resources: [deployment.yaml, scaling.yaml, network-policy.yaml]
configMapGenerator:
  - name: sdmm-worker
    literals:
      - SDMM_COORDINATOR=https://sdmm.example
      - SDMM_API_KEY_FILE=/secrets/api.key
      - SDMM_CA_CERT=/secrets/ca.crt
