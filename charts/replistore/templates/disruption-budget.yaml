{{- if gt (int .Values.replicas) 1 }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "replistore.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "replistore.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "replistore.selector" . | nindent 6 }}
{{- end }}
