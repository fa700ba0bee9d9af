apiVersion: apps/v1
kind: Deployment
metadata: {name: gateway, namespace: perpro}
spec:
  template:
    spec:
      containers:
        - name: perpro
          env:
            - {name: PERPRO_DATABASE, valueFrom: {secretKeyRef: {name: gateway-perpro, key: database}}}
            - {name: PERPRO_PUBLIC_URL, value: "https://gateway.example.com"}  # yours
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app.kubernetes.io/name: perpro-gateway}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: ruote, namespace: perpro}
spec:
  replicas: 2  # the engine needs storage that they share
  template:
    spec:
      initContainers:
        - name: perpro
          env:
            - {name: PERPRO_DATABASE, valueFrom: {secretKeyRef: {name: ruote-perpro, key: database}}}
        - name: envoy
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: courier, namespace: perpro}
spec:
  replicas: 2  # the engine needs storage that they share
  template:
    spec:
      initContainers:
        - name: perpro
          env:
            - {name: PERPRO_DATABASE, valueFrom: {secretKeyRef: {name: courier-perpro, key: database}}}
        - name: envoy
