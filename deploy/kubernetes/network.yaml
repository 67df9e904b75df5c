# Only proxies reach the nodes' gRPC. Their HTTP port has just health and metrics.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: recservice-node
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: recservice
      app.kubernetes.io/component: node
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: recservice
              app.kubernetes.io/component: proxy
      ports: [{port: 7470}]
    - ports: [{port: 7471}]
