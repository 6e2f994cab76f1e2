# A backup of the store in nightly.yaml, and a new store that starts from it once it is complete.
apiVersion: replistore.io/v1alpha1
kind: StoreBackup
metadata:
  name: before-upgrade
spec:
  store: nightly
---
apiVersion: replistore.io/v1alpha1
kind: ReplicatedStore
metadata:
  name: restored
spec:
  storage:
    size: 1Gi
  restore:
    backup: before-upgrade
