apiVersion: v1
kind: Service
metadata: {name: engine}
spec:
  clusterIP: None  # so that the gateway sees each pod, and can leave one that drains
  selector: {perpro/engine: ENGINE}
  ports:
    - {name: native, port: 8443}
    - {name: from-gateway, port: 10443}
    - {name: sidecar, port: 9443}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: engine}
spec:
  podSelector: {matchLabels: {perpro/engine: ENGINE}}
  policyTypes: [Ingress]
  ingress:
    - from: [{podSelector: {matchLabels: {app.kubernetes.io/name: perpro-gateway}}}]
      ports: [{port: 9443}, {port: 10443}]
    - from: [{podSelector: {matchLabels: {perpro/native-client: "true"}}}]
      ports: [{port: 8443}]
    - from: [{namespaceSelector: {matchLabels: {perpro/monitoring: "true"}}}]
      ports: [{port: 9090}]
