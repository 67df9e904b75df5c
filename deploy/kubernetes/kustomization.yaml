apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - network.yaml
  - nodes.yaml
  - proxy.yaml

images:
  - name: recservice
    newName: registry.example.com/recservice # Where you pushed the image.
    newTag: 0.1.0

# Its name gets a hash of the file, so a change of settings restarts the pods in turn.
configMapGenerator:
  - name: recservice-settings
    files:
      - settings.toml
