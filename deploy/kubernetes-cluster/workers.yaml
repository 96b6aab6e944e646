apiVersion: apps/v1
kind: Deployment
metadata:
  name: cvvdp-worker
spec:
  replicas: 16
  selector:
    matchLabels: {app.kubernetes.io/name: cvvdp-worker}
  template:
    metadata:
      # The last label lets a worker reach the Triton of ../kubernetes.
      labels: {app.kubernetes.io/name: cvvdp-worker, app.kubernetes.io/part-of: cvvdp-cluster, cvvdp-client: "true"}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: cvvdp-cluster:0.1.0  # as pushed to your registry
          command: [dask]
          args: [worker, "tcp://cvvdp-scheduler:8786", --nthreads, "8", --memory-limit, 16GiB, --no-dashboard]
          # The workers read the files themselves: put the AWS variables in this secret, or mount the media.
          envFrom: [{secretRef: {name: cvvdp-sources, optional: true}}]
          resources:
            requests: {cpu: "8", memory: 16Gi}
            limits: {memory: 16Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: [{name: scratch, mountPath: /tmp}]
      volumes: [{name: scratch, emptyDir: {}}]
