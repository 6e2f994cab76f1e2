---
# Source: replistore/templates/disruption-budget.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: replistore-operator
  namespace: "replistore"
  labels:
    app.kubernetes.io/name: replistore-operator
    app.kubernetes.io/instance: "replistore"
    app.kubernetes.io/version: "0.1.0"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: replistore-operator
      app.kubernetes.io/instance: "replistore"

---
# Source: replistore/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: replistore-operator
  namespace: "replistore"
  labels:
    app.kubernetes.io/name: replistore-operator
    app.kubernetes.io/instance: "replistore"
    app.kubernetes.io/version: "0.1.0"

---
# Source: replistore/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: replistore-operator
  labels:
    app.kubernetes.io/name: replistore-operator
    app.kubernetes.io/instance: "replistore"
    app.kubernetes.io/version: "0.1.0"
rules:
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
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]

---
# Source: replistore/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: replistore-operator
  labels:
    app.kubernetes.io/name: replistore-operator
    app.kubernetes.io/instance: "replistore"
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: replistore-operator}
subjects:
  - kind: ServiceAccount
    name: replistore-operator
    namespace: "replistore"

---
# Source: replistore/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: replistore-operator-lease
  namespace: "replistore"
  labels:
    app.kubernetes.io/name: replistore-operator
    app.kubernetes.io/instance: "replistore"
    app.kubernetes.io/version: "0.1.0"
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [replistore-operator]
    verbs: [get, update]

---
# Source: replistore/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: replistore-operator-lease
  namespace: "replistore"
  labels:
    app.kubernetes.io/name: replistore-operator
    app.kubernetes.io/instance: "replistore"
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: replistore-operator-lease}
subjects:
  - kind: ServiceAccount
    name: replistore-operator
    namespace: "replistore"

---
# Source: replistore/templates/deployment.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: replistore-operator
  namespace: "replistore"
  labels:
    app.kubernetes.io/name: replistore-operator
    app.kubernetes.io/instance: "replistore"
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: replistore-operator
      app.kubernetes.io/instance: "replistore"
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: replistore
        app.kubernetes.io/name: replistore-operator
        app.kubernetes.io/version: 0.1.0
    spec:
      serviceAccountName: replistore-operator
      securityContext:
        runAsGroup: 65532
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: replistore-operator
                    app.kubernetes.io/instance: "replistore"
                # The pods that an upgrade is replacing must not push their successors onto one node.
                matchLabelKeys: [pod-template-hash]
      containers:
        - name: operator
          image: "replistore:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - operator
            - --image=replistore:0.1.0
            - --lease=replistore-operator
            - --log-level=info
            - --log-format=text
          ports:
            - {name: metrics, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            limits:
              memory: 512Mi
            requests:
              cpu: 50m
              memory: 64Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
