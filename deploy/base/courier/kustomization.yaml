apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [engine.yaml]
components: [../../sidecar]
configMapGenerator:
  - {name: courier-perpro, files: [sidecar.toml, kie-server.toml]}
