# TLS with certificates that the operator makes and renews. Clients trust ca.crt of the Secret tls-auth.
apiVersion: replistore.io/v1alpha1
kind: ReplicatedStore
metadata:
  name: tls
spec:
  replicas: 3
  tls: {}
