# A password of your own, one pod to a node, and only labelled clients admitted. First make the Secret:
#   kubectl create secret generic production-password --from-literal password="$(openssl rand -hex 24)"
apiVersion: replistore.io/v1alpha1
kind: ReplicatedStore
metadata:
  name: production
spec:
  replicas: 3
  durability: Quorum
  storage:
    size: 10Gi
  resources:
    requests: {cpu: 250m, memory: 1Gi}
    limits: {memory: 1Gi}
  auth:
    secretName: production-password
  pod:
    labels: {team: payments}
    affinity:
      podAntiAffinity:
        requiredDuringSchedulingIgnoredDuringExecution:
          - topologyKey: kubernetes.io/hostname
            labelSelector:
              matchLabels: {app.kubernetes.io/name: replistore, app.kubernetes.io/instance: production}
  networkPolicy:
    clients:
      - podSelector:
          matchLabels: {team: payments}
