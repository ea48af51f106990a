# One trust domain whose pods dial out, each as a replica. It needs no Service, no peering and no
# ingress, and one Secret:
#   sdmm-worker  api.key (the domain's worker key), ca.crt (the coordinator's certificate or authority)
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../worker]
components: [dial-out]
