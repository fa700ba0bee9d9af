apiVersion: apps/v1
kind: Deployment
metadata: {name: gateway}
spec:
  selector: {matchLabels: {app.kubernetes.io/name: perpro-gateway}}
  template:
    metadata:
      labels: {app.kubernetes.io/name: perpro-gateway}
    spec:
      automountServiceAccountToken: false
      securityContext: {fsGroup: 65532}
      containers:
        - name: perpro
          image: perpro
          command: [perpro, gateway, --config, /etc/perpro/config/gateway.toml]
          ports: [{name: https, containerPort: 8443}, {name: perpro-admin, containerPort: 9090}]
          startupProbe: {httpGet: {path: /readyz, port: 9090}, periodSeconds: 1, failureThreshold: 60}
          readinessProbe: {httpGet: {path: /readyz, port: 9090}, periodSeconds: 2, timeoutSeconds: 3}
          livenessProbe: {httpGet: {path: /healthz, port: 9090}, timeoutSeconds: 5}
          resources: {requests: {cpu: 250m, memory: 160Mi}, limits: {memory: 512Mi}}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: config, mountPath: /etc/perpro/config, readOnly: true}
            - {name: keys, mountPath: /etc/perpro/keys, readOnly: true}
            - {name: tls, mountPath: /etc/perpro/tls, readOnly: true}
            - {name: client, mountPath: /etc/perpro/client, readOnly: true}
      volumes:
        - {name: config, configMap: {name: gateway-perpro}}
        - {name: keys, secret: {secretName: gateway-perpro, defaultMode: 0440}}
        - {name: tls, secret: {secretName: gateway-tls, defaultMode: 0440}}
        - {name: client, secret: {secretName: gateway-client-tls, defaultMode: 0440}}
---
apiVersion: v1
kind: Service
metadata: {name: gateway}
spec:
  selector: {app.kubernetes.io/name: perpro-gateway}
  ports: [{name: https, port: 8443}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: gateway}
spec:
  podSelector: {matchLabels: {app.kubernetes.io/name: perpro-gateway}}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 8443}]
    - from: [{namespaceSelector: {matchLabels: {perpro/monitoring: "true"}}}]
      ports: [{port: 9090}]
  egress:
    - to: [{podSelector: {matchExpressions: [{key: perpro/engine, operator: Exists}]}}]
      ports: [{port: 9443}, {port: 10443}]
