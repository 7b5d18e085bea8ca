# A fleet on Kubernetes 1.29 or later. The secret `nearcopy` has the keys `master`, `token` and
# `nats.creds`. A NATS cluster with JetStream answers at the service `nats`.
#
# Two members with disks of their own take turns as the relay. Each pod of the application has a
# member that never does, so pods can come and go without the master noticing.
apiVersion: v1
kind: ConfigMap
metadata:
  name: nearcopy
data:
  NEARCOPY_FLEET: nats://nats:4222
  NEARCOPY_FLEET_NAME: shop
  NEARCOPY_FLEET_CREDENTIALS: /secrets/nats.creds
  NEARCOPY_LOG_FORMAT: json
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nearcopy-relay
spec:
  serviceName: nearcopy-relay
  replicas: 2
  selector:
    matchLabels: { app: nearcopy-relay }
  template:
    metadata:
      labels: { app: nearcopy-relay }
    spec:
      securityContext: { fsGroup: 65532, runAsNonRoot: true }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: nearcopy-relay }
      containers:
        - name: nearcopy
          image: nearcopy:0.1.0
          envFrom:
            - configMapRef: { name: nearcopy }
          env:
            - name: NEARCOPY_MASTER
              valueFrom: { secretKeyRef: { name: nearcopy, key: master } }
            - name: NEARCOPY_TOKEN
              valueFrom: { secretKeyRef: { name: nearcopy, key: token } }
            # The tables are chosen here, and the other members inherit them.
            - { name: NEARCOPY_INCLUDE, value: "product,price" }
          readinessProbe:
            httpGet: { path: /readyz, port: 7070 }
          volumeMounts:
            - { name: copy, mountPath: /data }
            - { name: secrets, mountPath: /secrets, readOnly: true }
      volumes:
        - name: secrets
          secret:
            secretName: nearcopy
            items: [{ key: nats.creds, path: nats.creds }]
  volumeClaimTemplates:
    - metadata: { name: copy }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nearcopy-relay
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: nearcopy-relay }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 100
  selector:
    matchLabels: { app: app }
  template:
    metadata:
      labels: { app: app }
    spec:
      securityContext: { fsGroup: 65532 }
      initContainers:
        # pod.yaml has the probes, limits and restrictions to add to this.
        - name: nearcopy
          image: nearcopy:0.1.0
          restartPolicy: Always
          envFrom:
            - configMapRef: { name: nearcopy }
          env:
            - name: NEARCOPY_MASTER
              valueFrom: { secretKeyRef: { name: nearcopy, key: master } }
            - name: NEARCOPY_TOKEN
              valueFrom: { secretKeyRef: { name: nearcopy, key: token } }
            - name: NEARCOPY_FLEET_MEMBER
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - { name: NEARCOPY_RELAY, value: "false" }
          startupProbe:
            httpGet: { path: /readyz, port: 7070 }
            periodSeconds: 2
            failureThreshold: 1800
          volumeMounts:
            - { name: copy, mountPath: /data }
            - { name: secrets, mountPath: /secrets, readOnly: true }
      containers:
        - name: app
          image: your-application
          env:
            - { name: NEARCOPY_URL, value: "http://127.0.0.1:7070" }
            - name: NEARCOPY_TOKEN
              valueFrom: { secretKeyRef: { name: nearcopy, key: token } }
      volumes:
        - { name: copy, emptyDir: {} }
        - name: secrets
          secret:
            secretName: nearcopy
            items: [{ key: nats.creds, path: nats.creds }]
