apiVersion: v1
kind: Namespace
metadata:
  name: perpro
  labels: {pod-security.kubernetes.io/enforce: restricted}
---
# Nothing comes in or goes out unless another policy allows it, but for DNS, HTTPS and calls to the gateway.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: default}
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - ports: [{port: 443}]  # webhooks, login providers and other companies' gateways
    - to: [{podSelector: {}}]
      ports: [{port: 8443}]
