# A second user that can only read orders. First make its Secret:
#   kubectl create secret generic reports-password --from-literal password="$(openssl rand -hex 24)"
apiVersion: replistore.io/v1alpha1
kind: ReplicatedStore
metadata:
  name: users
spec:
  replicas: 2
  auth:
    users:
      - name: reports
        secretName: reports-password
        rules: "~order:* +@read +@connection"
