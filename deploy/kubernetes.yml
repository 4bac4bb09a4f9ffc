# Workers on Redis or Kafka. Name your image, and put the queue's URL in a Secret:
#   kubectl create secret generic postroom --from-literal=url=redis://redis:6379
apiVersion: apps/v1
kind: Deployment
metadata:
  name: postroom-worker
spec:
  replicas: 3
  selector:
    matchLabels: { app: postroom-worker }
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  template:
    metadata:
      labels: { app: postroom-worker }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      # The worker's --grace, and 15 s to return unfinished messages and close.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      # Kubernetes would set POSTROOM_… variables of its own for a Service of that name.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: worker
          image: registry.example.com/postroom-worker:1.1.0
          args: [worker, --port, "9464", --grace, 30s]
          env:
            - name: POSTROOM_URL
              valueFrom:
                secretKeyRef: { name: postroom, key: url }
            # Below the limit, so that Node says why it died before the kernel kills it silently.
            - name: NODE_OPTIONS
              value: --max-old-space-size=320
          ports:
            - { name: probes, containerPort: 9464 }
          startupProbe:
            httpGet: { path: /healthz, port: probes }
            periodSeconds: 2
            failureThreshold: 60
          # Allows a minute, for a handler that blocks the event loop.
          livenessProbe:
            httpGet: { path: /healthz, port: probes }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: probes }
            periodSeconds: 5
            timeoutSeconds: 3
          # No CPU limit: a throttled worker can miss the renewal of its lease.
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
            # For the example handlers' ledger. It goes with the pod, so never keep a SQLite queue here.
            - { name: data, mountPath: /data }
      volumes:
        - { name: tmp, emptyDir: {} }
        - { name: data, emptyDir: {} }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: postroom-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: postroom-worker }
