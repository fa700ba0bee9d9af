apiVersion: apps/v1
kind: Deployment
metadata: {name: gateway, namespace: perpro}
spec:
  strategy: {type: Recreate}
  template:
    spec:
      containers:
        - name: perpro
          env:
            - {name: PERPRO_DATABASE, value: "sqlite:////data/perpro.db"}
            - {name: PERPRO_PUBLIC_URL, value: "https://localhost:8443"}
          volumeMounts: [{name: data, mountPath: /data}]
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: gateway}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: ruote, namespace: perpro}
spec:
  strategy: {type: Recreate}
  template:
    spec:
      initContainers:
        - name: perpro
          env:
            - {name: PERPRO_DATABASE, value: "sqlite:////data/perpro.db"}
          volumeMounts: [{name: data, mountPath: /data}]
        - name: envoy
      containers:
        - name: engine
          image: perpro:0.2.0
          command: [perpro, engine, --config, /etc/engine/config/ruote.toml]
          resources: {requests: {cpu: 50m, memory: 128Mi}}
          volumeMounts:
            - {name: mocks, mountPath: /etc/engine/config, readOnly: true}
      volumes:
        - {name: mocks, configMap: {name: mocks}}
        - {name: data, persistentVolumeClaim: {claimName: ruote}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: courier, namespace: perpro}
spec:
  strategy: {type: Recreate}
  template:
    spec:
      initContainers:
        - name: perpro
          env:
            - {name: PERPRO_DATABASE, value: "sqlite:////data/perpro.db"}
          volumeMounts: [{name: data, mountPath: /data}]
        - name: envoy
      containers:
        - name: engine
          image: perpro:0.2.0
          command: [perpro, engine, --config, /etc/engine/config/courier.toml]
          resources: {requests: {cpu: 50m, memory: 128Mi}}
          volumeMounts:
            - {name: mocks, mountPath: /etc/engine/config, readOnly: true}
            - {name: repository, mountPath: /etc/engine/repository/com.example/delivery/1.0.0, readOnly: true}
            - {name: password, mountPath: /etc/engine/account, readOnly: true}
      volumes:
        - {name: mocks, configMap: {name: mocks}}
        - {name: repository, configMap: {name: mocks, items: [{key: delivery.bpmn, path: delivery.bpmn}]}}
        - {name: password, secret: {secretName: courier-perpro, defaultMode: 0440, items: [{key: password, path: password}]}}
        - {name: data, persistentVolumeClaim: {claimName: courier}}
