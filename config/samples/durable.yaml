# For data that must not be lost: a write is acknowledged once a replica holds it too, and every pod has a volume.
apiVersion: replistore.io/v1alpha1
kind: ReplicatedStore
metadata:
  name: durable
spec:
  replicas: 3
  durability: Quorum
  storage:
    size: 1Gi
