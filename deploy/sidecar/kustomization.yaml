# Adds the sidecar and Envoy to the one Deployment of the kustomization that includes it.
# That Deployment's name is the engine's. See docs/guides/deployment.md.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [network.yaml]
patches:
  - {path: pod.yaml, target: {kind: Deployment}}
replacements:
  - source: {kind: Deployment, fieldPath: metadata.name}
    targets:
      - select: {kind: Service, name: engine}
        fieldPaths: [spec.selector.perpro/engine, metadata.name]
      - select: {kind: NetworkPolicy, name: engine}
        fieldPaths: [spec.podSelector.matchLabels.perpro/engine, metadata.name]
      - select: {kind: Deployment}
        fieldPaths: [spec.template.metadata.labels.perpro/engine]
      - select: {kind: Deployment}
        options: {delimiter: "-", index: 0}
        fieldPaths:
          - spec.template.spec.volumes.[name=perpro-config].configMap.name
          - spec.template.spec.volumes.[name=perpro-keys].secret.secretName
          - spec.template.spec.volumes.[name=perpro-tls].secret.secretName
