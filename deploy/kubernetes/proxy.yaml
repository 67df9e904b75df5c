apiVersion: v1
kind: Service
metadata:
  name: recservice
spec:
  selector:
    app.kubernetes.io/name: recservice
    app.kubernetes.io/component: proxy
  ports:
    - {name: grpc, port: 7470, targetPort: grpc}
    - {name: http, port: 7471, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: recservice-proxy
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: recservice
      app.kubernetes.io/component: proxy
  template:
    metadata:
      labels:
        app.kubernetes.io/name: recservice
        app.kubernetes.io/component: proxy
    spec:
      terminationGracePeriodSeconds: 20 # The sleep below, and 5 s to stop.
      # A Service would otherwise add RECSERVICE_* variables, which are read as settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: recservice
              app.kubernetes.io/component: proxy
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: recservice
              app.kubernetes.io/component: proxy
      containers:
        - name: proxy
          image: recservice
          args: [proxy, --config, /etc/recservice/settings.toml]
          # New connections keep coming until every machine has taken the pod out of the Service.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          envFrom:
            - secretRef: {name: recservice-secrets}
          ports:
            - {name: grpc, containerPort: 7470}
            - {name: http, containerPort: 7471}
          startupProbe:
            httpGet: {port: http, path: /healthz, scheme: HTTPS}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 60
          # Not readiness: a restart does not help a process that waits for Kafka or ZooKeeper.
          livenessProbe:
            httpGet: {port: http, path: /healthz, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {port: http, path: /readyz, scheme: HTTPS}
            periodSeconds: 5
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/recservice, readOnly: true}
            - {name: node-tls, mountPath: /etc/node-tls, readOnly: true}
            - {name: tls, mountPath: /etc/tls, readOnly: true}
            - {name: tmp, mountPath: /tmp} # For the compiled kernels.
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 1Gi}
      volumes:
        - name: settings
          configMap: {name: recservice-settings}
        - name: node-tls
          secret: {secretName: recservice-node-tls}
        - name: tls
          secret: {secretName: recservice-tls}
        - name: tmp
          emptyDir: {}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: recservice-proxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: recservice
      app.kubernetes.io/component: proxy
