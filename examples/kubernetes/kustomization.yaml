# Three nodes in front of one app. docs/deploy.md says what to change, and how to make the two files below.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [nodes.yaml, services.yaml]

# A change to either file renames its object, which restarts the nodes in turn.
configMapGenerator:
  - name: crowdcache-site
    files: [crowdcache.json]
secretGenerator:
  - name: crowdcache-key
    files: [site.key]

images:
  - name: crowdcache
    newName: registry.example.com/crowdcache
    newTag: v1
