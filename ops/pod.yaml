# nearcopy as a native sidecar (Kubernetes 1.29 or later): the application starts once the copy is
# whole, and stops before nearcopy does. The secret `nearcopy` has the keys `master` and `token`.
#
# To follow a PostgreSQL master, use a fleet, as in fleet.yaml, or a StatefulSet with a volume claim.
# Each pod of a Deployment would make a slot of its own, and abandon it.
apiVersion: v1
kind: Pod
metadata:
  name: app
spec:
  terminationGracePeriodSeconds: 60
  securityContext:
    fsGroup: 65532
  initContainers:
    - name: nearcopy
      image: nearcopy:0.1.0
      restartPolicy: Always
      env:
        - name: NEARCOPY_MASTER
          valueFrom: { secretKeyRef: { name: nearcopy, key: master } }
        - name: NEARCOPY_TOKEN
          valueFrom: { secretKeyRef: { name: nearcopy, key: token } }
        - name: NEARCOPY_LOG_FORMAT
          value: json
      ports:
        - { name: nearcopy, containerPort: 7070 }
      # This allows an hour for the first fill.
      startupProbe:
        httpGet: { path: /readyz, port: 7070 }
        periodSeconds: 2
        failureThreshold: 1800
      # Neither probe fails when the master does, since reads go on.
      readinessProbe:
        httpGet: { path: /readyz, port: 7070 }
      livenessProbe:
        httpGet: { path: /healthz, port: 7070 }
        timeoutSeconds: 5
        failureThreshold: 6
      resources:
        requests: { cpu: 250m, memory: 512Mi }
        limits: { memory: 1Gi }
      securityContext:
        runAsNonRoot: true
        readOnlyRootFilesystem: true
        allowPrivilegeEscalation: false
        capabilities: { drop: [ALL] }
        seccompProfile: { type: RuntimeDefault }
      volumeMounts:
        - { name: copy, mountPath: /data }
        - { name: scratch, mountPath: /tmp }
  containers:
    - name: app
      image: your-application
      env:
        - name: NEARCOPY_URL
          value: http://127.0.0.1:7070
        - name: NEARCOPY_TOKEN
          valueFrom: { secretKeyRef: { name: nearcopy, key: token } }
  volumes:
    - { name: copy, emptyDir: {} }
    - { name: scratch, emptyDir: {} }
