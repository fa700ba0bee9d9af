# Real engines, your PostgreSQL, and replicas. Name your images here, and the gateway's URL in pods.yaml.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: perpro
resources: [../../base, availability.yaml, postgres.yaml]
patches: [{path: pods.yaml}]
images:
  - {name: perpro, newName: your-org/perpro}
  - {name: ruote-kit, newName: your-org/ruote-kit, newTag: your-tag}
  - {name: kie-server, newName: your-org/kie-server, newTag: your-tag}
