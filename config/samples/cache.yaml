# A cache: maxmemory follows from the memory limit, and the least recently used keys make room for new ones.
apiVersion: replistore.io/v1alpha1
kind: ReplicatedStore
metadata:
  name: cache
spec:
  replicas: 2
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 256Mi}
  config:
    maxmemory-policy: allkeys-lru
