{{- if .Values.monitoring.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "replistore.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge (include "replistore.labels" . | fromYaml) .Values.monitoring.podMonitor.labels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "replistore.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      # The namespace in a series is the store's, not the operator's.
      honorLabels: true
{{- end }}
