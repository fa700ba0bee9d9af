apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: gateway}
spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: ruote}
spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: courier}
spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
