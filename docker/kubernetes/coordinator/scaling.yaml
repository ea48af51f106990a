# Each coordinator opens up to 8 connections to Postgres, which allows 100 unless told otherwise.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: sdmm-coordinator
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: sdmm-coordinator}
  minReplicas: 2
  maxReplicas: 4
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 70}
  behavior:
    # One pod at a time, since work that outlasts a pod's drain is done again.
    scaleDown:
      stabilizationWindowSeconds: 600
      policies:
        - {type: Pods, value: 1, periodSeconds: 120}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sdmm-coordinator
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/component: coordinator}
