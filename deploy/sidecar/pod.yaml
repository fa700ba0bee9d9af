apiVersion: apps/v1
kind: Deployment
metadata: {name: any}
spec:
  template:
    metadata:
      labels: {perpro/engine: ENGINE}
    spec:
      terminationGracePeriodSeconds: 45
      securityContext: {fsGroup: 65532}
      # Native sidecars start in this order, each after the last one's startupProbe, and stop in reverse.
      initContainers:
        - name: perpro
          image: perpro
          restartPolicy: Always
          command: [perpro, sidecar, --config, /etc/perpro/config/sidecar.toml]
          ports: [{name: sidecar, containerPort: 9443}, {name: perpro-admin, containerPort: 9090}]
          env: [{name: XDG_STATE_HOME, value: /var/lib/perpro}]  # for the journal
          # Not /readyz: a sidecar whose database has gone back in time must stay up for `kubectl exec`.
          startupProbe: {httpGet: {path: /healthz, port: 9090}, periodSeconds: 1, failureThreshold: 60}
          readinessProbe: {httpGet: {path: /readyz, port: 9090}, periodSeconds: 2}
          livenessProbe: {httpGet: {path: /healthz, port: 9090}, timeoutSeconds: 5}
          resources: {requests: {cpu: 100m, memory: 128Mi}, limits: {memory: 512Mi}}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: perpro-config, mountPath: /etc/perpro/config, readOnly: true}
            - {name: perpro-trust, mountPath: /etc/perpro/trust, readOnly: true}
            - {name: perpro-keys, mountPath: /etc/perpro/keys, readOnly: true}
            - {name: perpro-state, mountPath: /var/lib/perpro}
            - {name: perpro-tls, mountPath: /etc/perpro/tls, readOnly: true}
        - name: envoy
          image: envoyproxy/envoy:v1.40.2
          restartPolicy: Always
          command: [envoy, --config-path, /etc/perpro/envoy/envoy.yaml, --disable-hot-restart, --concurrency, "1"]
          ports: [{name: native, containerPort: 8443}, {name: from-gateway, containerPort: 10443}]
          startupProbe: {httpGet: {path: /.perpro/envoy, port: 8443, scheme: HTTPS}, periodSeconds: 1, failureThreshold: 60}
          livenessProbe: {httpGet: {path: /.perpro/envoy, port: 8443, scheme: HTTPS}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /.perpro/engine, port: 8443, scheme: HTTPS}, periodSeconds: 2}
          resources: {requests: {cpu: 50m, memory: 64Mi}, limits: {memory: 256Mi}}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: perpro-envoy, mountPath: /etc/perpro/envoy, readOnly: true}
            - {name: perpro-tls, mountPath: /etc/perpro/tls, readOnly: true}
      # Whole volumes, since a subPath mount never sees a change.
      volumes:
        - {name: perpro-config, configMap: {name: ENGINE-perpro}}
        - {name: perpro-state, emptyDir: {}}
        - {name: perpro-envoy, configMap: {name: perpro-envoy}}
        - {name: perpro-trust, secret: {secretName: perpro-trust, defaultMode: 0440}}
        - {name: perpro-keys, secret: {secretName: ENGINE-perpro, defaultMode: 0440}}
        - {name: perpro-tls, secret: {secretName: ENGINE-tls, defaultMode: 0440}}
