- {op: replace, path: /kind, value: StatefulSet}
- {op: remove, path: /spec/strategy}
- {op: add, path: /spec/replicas, value: 2}
- {op: add, path: /spec/serviceName, value: sdmm-worker}
- {op: add, path: /spec/podManagementPolicy, value: Parallel}
# The shares of a pod that is scaled away are sent to the others again.
- op: add
  path: /spec/persistentVolumeClaimRetentionPolicy
  value: {whenDeleted: Retain, whenScaled: Delete}
- op: add
  path: /spec/volumeClaimTemplates
  value:
    - metadata: {name: shares}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
- op: add
  path: /spec/template/spec/containers/0/volumeMounts/-
  value: {name: shares, mountPath: /var/lib/sdmm}
