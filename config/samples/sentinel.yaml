# For applications that are set up for Sentinel: they find the primary as `mymaster` at sessions-sentinel:26379.
apiVersion: replistore.io/v1alpha1
kind: ReplicatedStore
metadata:
  name: sessions
spec:
  sentinel:
    masterName: mymaster
