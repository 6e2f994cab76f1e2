# A read-only copy of a Redis that runs elsewhere. Remove `standby` to cut over.
#   kubectl create secret generic old-redis --from-literal password=...
apiVersion: replistore.io/v1alpha1
kind: ReplicatedStore
metadata:
  name: standby
spec:
  replicas: 3
  standby:
    host: old-redis
    port: 6379
    passwordSecret: old-redis
