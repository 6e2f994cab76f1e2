# One primary and two replicas, in memory. Every field of the spec is optional:
# `kubectl explain replicatedstore.spec` describes them.
apiVersion: replistore.io/v1alpha1
kind: ReplicatedStore
metadata:
  name: basic
spec:
  replicas: 3
  minReplicasToWrite: 1
