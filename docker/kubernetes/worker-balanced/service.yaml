# It must pass TCP through, so that TLS ends in the pod and no proxy sees a share.
apiVersion: v1
kind: Service
metadata:
  name: sdmm-worker
spec:
  type: LoadBalancer
  selector: {app.kubernetes.io/name: sdmm, app.kubernetes.io/component: worker}
  ports:
    - {name: https, port: 443, targetPort: https}
