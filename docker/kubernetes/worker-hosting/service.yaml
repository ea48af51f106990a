# A StatefulSet needs one. Each pod still enrols by its own address.
apiVersion: v1
kind: Service
metadata:
  name: sdmm-worker
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: sdmm, app.kubernetes.io/component: worker}
  ports:
    - {name: https, port: 8443, targetPort: https}
