# The mock engines, SQLite, and one replica of each.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: perpro
resources: [../../base, claims.yaml]
patches: [{path: pods.yaml}]
configMapGenerator:
  - {name: mocks, files: [ruote.toml, courier.toml, delivery.bpmn]}
