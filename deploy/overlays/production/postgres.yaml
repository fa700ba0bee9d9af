apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: postgres}
spec:
  podSelector: {}
  policyTypes: [Egress]
  egress: [{ports: [{port: 5432}]}]
