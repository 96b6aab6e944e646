apiVersion: apps/v1
kind: Deployment
metadata:
  name: cvvdp
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: cvvdp}
  strategy:  # a new pod starts before an old one stops, so a rollout needs a spare GPU
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels: {app.kubernetes.io/name: cvvdp}
    spec:
      # Draining: the pod serves for 90 s more, while clients see its address go and finish their segments.
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      tolerations:
        - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
      containers:
        - name: triton
          image: cvvdp-server:0.1.0  # as pushed to your registry
          # With these two, the server does not start without its GPU.
          args: [--model-config-name=gpu]
          env: [{name: CVVDP_SERVER_DEVICE, value: gpu}]
          ports:
            - {name: health, containerPort: 8000}
            - {name: grpc, containerPort: 8001}
            - {name: metrics, containerPort: 8002}
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {memory: 16Gi, nvidia.com/gpu: 1}
          startupProbe:
            httpGet: {path: /v2/health/ready, port: health}
            periodSeconds: 5
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /v2/health/ready, port: health}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            exec:  # Triton's own probe stays green when the fused model's process has died
              command: [sh, -c, "/opt/cvvdp/alive.sh && curl -fs http://127.0.0.1:8000/v2/health/live"]
            periodSeconds: 10
            timeoutSeconds: 5
          lifecycle:
            preStop:
              exec: {command: [sleep, "90"]}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            - {name: shared-memory, mountPath: /dev/shm}
      volumes:
        - {name: scratch, emptyDir: {}}
        # Each request reaches the fused model through /dev/shm, and a container's default 64 MB is too little for 4K.
        - {name: shared-memory, emptyDir: {medium: Memory, sizeLimit: 1Gi}}
---
# Headless: the name resolves to every ready pod, and the client spreads segments over them itself.
apiVersion: v1
kind: Service
metadata:
  name: cvvdp
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: cvvdp}
  ports:
    - {name: grpc, port: 8001, targetPort: grpc}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cvvdp
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: cvvdp}
