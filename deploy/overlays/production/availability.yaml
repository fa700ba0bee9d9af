# The gateway keeps nothing in its pod. An engine's pod scales as its engine does, so that is left to you.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {name: gateway}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: gateway}
  minReplicas: 2
  maxReplicas: 8
  metrics: [{type: Resource, resource: {name: cpu, target: {type: Utilization, averageUtilization: 70}}}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: gateway}
spec: {maxUnavailable: 1, selector: {matchLabels: {app.kubernetes.io/name: perpro-gateway}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: ruote}
spec: {maxUnavailable: 1, selector: {matchLabels: {app.kubernetes.io/name: ruote}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: courier}
spec: {maxUnavailable: 1, selector: {matchLabels: {app.kubernetes.io/name: courier}}}
