# The image of the operator, and of every store that sets no spec.image.
image:
  repository: replistore
  # By default the chart's appVersion.
  tag: ""
  # For the operator's own pods. Those of a store have Kubernetes's default.
  pullPolicy: IfNotPresent

# For the operator's own pods. A store names its own in spec.pod.imagePullSecrets.
imagePullSecrets: []

# One replica leads. The others also watch the stores, and fail one over if the leader does not.
replicas: 2

# The namespaces whose stores the operator runs. Empty means all of them, through a ClusterRole.
# With a list the chart makes only Roles, so the operator cannot see Nodes and learns of a drain by SIGTERM alone.
watchNamespaces: []

crds:
  # Install and upgrade the ReplicatedStore and StoreBackup definitions. `helm uninstall` leaves them, and so leaves every store.
  install: true

log:
  # error, warn, info or debug
  level: info
  # text or json
  format: text

monitoring:
  # PodMonitors for the operator and for every store's servers. Needs the Prometheus Operator, as the alerts do.
  podMonitor:
    enabled: false
    labels: {}
  # A PrometheusRule with the alerts of files/alerts.yaml.
  alerts:
    enabled: false
    labels: {}
  # A ConfigMap with files/dashboard.json, labelled for Grafana's sidecar to find.
  dashboard:
    enabled: false
    labels:
      grafana_dashboard: "1"

# No CPU limit: throttling would delay failovers.
resources:
  requests:
    cpu: 50m
    memory: 64Mi
  limits:
    memory: 512Mi

podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
# By default the replicas prefer different nodes.
affinity: {}
priorityClassName: ""

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
