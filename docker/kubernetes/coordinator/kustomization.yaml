# The coordinators. Postgres and the bucket are yours to provide, and so are two Secrets:
#   sdmm-coordinator      SDMM_ADMIN_KEY, SDMM_STORAGE_KEY, SDMM_DATABASE_URL,
#                         AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY
#   sdmm-coordinator-tls  of type kubernetes.io/tls, for the name that clients and workers use
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
labels:
  - pairs: {app.kubernetes.io/name: sdmm, app.kubernetes.io/component: coordinator}
    includeSelectors: true
resources: [deployment.yaml, service.yaml, scaling.yaml, network-policy.yaml]
configMapGenerator:
  - name: sdmm-coordinator
    literals:
      - SDMM_STORAGE_URL=s3://your-bucket/sdmm
      - AWS_REGION=us-east-1
