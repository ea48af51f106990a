apiVersion: apps/v1
kind: Deployment
metadata:
  name: sdmm-coordinator
spec:
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    spec:
      automountServiceAccountToken: false
      # They would arrive as SDMM_* variables, which are settings.
      enableServiceLinks: false
      # Longer than --drain-seconds and the last requests together.
      terminationGracePeriodSeconds: 50
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/component: coordinator}
      containers:
        - name: sdmm
          image: sdmm
          args: [serve]
          envFrom:
            - configMapRef: {name: sdmm-coordinator}
            - secretRef: {name: sdmm-coordinator}
          env:
            - {name: SDMM_TLS_CERT, value: /secrets/tls.crt}
            - {name: SDMM_TLS_KEY, value: /secrets/tls.key}
          ports:
            - {name: https, containerPort: 8443}
          startupProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # Time for the load balancer to stop sending new connections.
            preStop:
              exec: {command: [sleep, "10"]}
          # The memory budget is 60 % of the limit.
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: sdmm-coordinator-tls, defaultMode: 288} # 0440
