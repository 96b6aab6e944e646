apiVersion: apps/v1
kind: Deployment
metadata:
  name: cvvdp-scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: cvvdp-scheduler}
  template:
    metadata:
      labels: {app.kubernetes.io/name: cvvdp-scheduler, app.kubernetes.io/part-of: cvvdp-cluster}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: cvvdp-cluster:0.1.0  # as pushed to your registry
          command: [dask]
          args: [scheduler, --port, "8786", --no-dashboard, --dashboard-address, ":8787"]
          env: [{name: DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL, value: 60s}]
          ports:
            - {name: dask, containerPort: 8786}
            - {name: health, containerPort: 8787}
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 4Gi}
          readinessProbe:
            httpGet: {path: /health, port: health}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: health}
            initialDelaySeconds: 30
            timeoutSeconds: 10
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: [{name: scratch, mountPath: /tmp}]
      volumes: [{name: scratch, emptyDir: {}}]
---
apiVersion: v1
kind: Service
metadata:
  name: cvvdp-scheduler
spec:
  selector: {app.kubernetes.io/name: cvvdp-scheduler}
  ports:
    - {name: dask, port: 8786, targetPort: dask}
