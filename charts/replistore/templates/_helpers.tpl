{{- define "replistore.name" -}}
{{ .Release.Name }}-operator
{{- end }}

{{- define "replistore.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* The name differs from that of a store's pods, and a store's NetworkPolicy admits the operator by it. */}}
{{- define "replistore.selector" -}}
app.kubernetes.io/name: replistore-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "replistore.labels" -}}
{{ include "replistore.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* What the operator needs wherever it runs stores. It can delete no store, volume or Secret. */}}
{{- define "replistore.rules" -}}
- apiGroups: [replistore.io]
  resources: [replicatedstores]
  verbs: [get, list, watch]
- apiGroups: [replistore.io]
  resources: [replicatedstores/status, storebackups/status]
  verbs: [patch]
- apiGroups: [replistore.io]
  resources: [replicatedstores/finalizers, storebackups/finalizers]
  verbs: [update]
- apiGroups: [replistore.io]
  resources: [storebackups]
  verbs: [get, list, watch, create, delete]
- apiGroups: [batch]
  resources: [jobs]
  verbs: [list, watch, create]
- apiGroups: [apps]
  resources: [statefulsets]
  verbs: [get, list, watch, create, patch]
- apiGroups: [""]
  resources: [configmaps]
  verbs: [get, list, watch, create, patch]
- apiGroups: [""]
  resources: [services]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [""]
  resources: [secrets]
  verbs: [get, list, watch, create, update]
- apiGroups: [""]
  resources: [pods]
  verbs: [list, watch, patch, delete]
- apiGroups: [""]
  resources: [persistentvolumeclaims]
  verbs: [list, watch, patch]
- apiGroups: [policy]
  resources: [poddisruptionbudgets]
  verbs: [get, list, watch, create, patch]
- apiGroups: [networking.k8s.io]
  resources: [networkpolicies]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [events.k8s.io]
  resources: [events]
  verbs: [create]
{{- end }}

{{- define "replistore.subjects" -}}
- kind: ServiceAccount
  name: {{ include "replistore.name" . }}
  namespace: {{ .Release.Namespace | quote }}
{{- end }}
