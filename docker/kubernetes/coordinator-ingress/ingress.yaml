# The annotations are ingress-nginx's, which passes WebSockets and sets X-Forwarded-Proto by itself.
# Another controller needs the same settings in its own words, and no session affinity.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: sdmm-coordinator
  annotations:
    nginx.ingress.kubernetes.io/backend-protocol: HTTPS
    nginx.ingress.kubernetes.io/proxy-body-size: "0"
    nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-read-timeout: "600"
spec:
  ingressClassName: nginx
  tls:
    - {hosts: [sdmm.example], secretName: sdmm-coordinator-tls}
  rules:
    - host: sdmm.example
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: sdmm-coordinator, port: {name: https}}
