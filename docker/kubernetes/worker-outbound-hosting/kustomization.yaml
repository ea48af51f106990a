# One trust domain that dials out and hosts matrices: ../worker-outbound as a StatefulSet, with a disk
# for each pod. It needs the same Secret. Never move its volumes to another domain.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../worker-hosting]
components: [../worker-outbound/dial-out]
patches:
  # A StatefulSet must name a Service, which would only give its pods names in DNS.
  - patch: |
      $patch: delete
      apiVersion: v1
      kind: Service
      metadata: {name: sdmm-worker}
