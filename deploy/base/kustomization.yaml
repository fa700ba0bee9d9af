# An overlay adds the databases, the gateway's public URL and the engines' images.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: perpro
resources: [namespace.yaml, ../envoy, gateway, ruote, courier]
images:
  - {name: perpro, newTag: 0.2.0}
