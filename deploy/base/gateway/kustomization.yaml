apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [gateway.yaml]
configMapGenerator:
  - {name: gateway-perpro, files: [gateway.toml, billing.json, delivery.json]}
