# Envoy's configuration, which every engine's pod in a namespace shares.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - {name: perpro-envoy, files: [envoy.yaml, certificate.yaml, gateway.yaml]}
