# The engine as it would run without perpro, but for listening on 127.0.0.1:8080.
apiVersion: apps/v1
kind: Deployment
metadata: {name: courier}
spec:
  selector: {matchLabels: {app.kubernetes.io/name: courier}}
  template:
    metadata:
      labels: {app.kubernetes.io/name: courier}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: engine
          image: kie-server
          lifecycle: {preStop: {sleep: {seconds: 20}}}  # until the gateway has looked the Service up again
          resources: {requests: {cpu: 250m, memory: 512Mi}}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
