apiVersion: v1
kind: Service
metadata:
  name: recservice-node
spec:
  clusterIP: None
  # Proxies must still reach a node that is handing its partitions over, and so is not ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: recservice
    app.kubernetes.io/component: node
  ports:
    - {name: grpc, port: 7470, targetPort: grpc}
    - {name: http, port: 7471, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: recservice-node
spec:
  serviceName: recservice-node
  replicas: 3
  # Start together, or the first would be given every partition. Updates still go one by one.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels:
      app.kubernetes.io/name: recservice
      app.kubernetes.io/component: node
  template:
    metadata:
      labels:
        app.kubernetes.io/name: recservice
        app.kubernetes.io/component: node
    spec:
      terminationGracePeriodSeconds: 60 # drain_timeout, and 20 s to stop.
      # A Service would otherwise add RECSERVICE_* variables, which are read as settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: recservice
              app.kubernetes.io/component: node
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: recservice
              app.kubernetes.io/component: node
      containers:
        - name: node
          image: recservice
          args: [node, --config, /etc/recservice/settings.toml]
          env:
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: RECSERVICE_ADVERTISE
              value: $(POD).recservice-node.$(NAMESPACE).svc:7470
            - name: RECSERVICE_HOST
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            # Pods get this label from Kubernetes 1.35 on. An empty variable counts as unset.
            - name: RECSERVICE_ZONE
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}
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
            - {name: tmp, mountPath: /tmp} # For the compiled kernels.
            - {name: data, mountPath: /data}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
      volumes:
        - name: settings
          configMap: {name: recservice-settings}
        - name: node-tls
          secret: {secretName: recservice-node-tls}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: recservice-node
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: recservice
      app.kubernetes.io/component: node
