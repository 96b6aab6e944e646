apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: cvvdp
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: cvvdp}
  minReplicas: 1
  maxReplicas: 8
  metrics:
    # Seconds of queueing per second at the first step, from ../monitoring. A clip that waits for a slot adds 4.
    - type: Pods
      pods:
        metric: {name: cvvdp_queued_blocks}
        target: {type: AverageValue, averageValue: "4"}
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 600
      policies: [{type: Pods, value: 1, periodSeconds: 120}]
