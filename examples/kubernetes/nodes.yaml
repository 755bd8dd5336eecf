apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: crowdcache
spec:
  serviceName: crowdcache-nodes
  replicas: 3
  minReadySeconds: 10
  selector:
    matchLabels: { app: crowdcache }
  template:
    metadata:
      labels: { app: crowdcache }
    spec:
      # This covers --drain, --grace and the node's last publishing.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      # The service links would be variables that start with CROWDCACHE_, as the flags' do.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: crowdcache }
      containers:
        - name: crowdcache
          image: crowdcache
          args:
            - front
            - https://www.example.com
            - --upstream=http://app:8000
            - --site=/etc/crowdcache/site/crowdcache.json
            - --key=/etc/crowdcache/key/site.key
            - --data=/data
            - --gateway=:8080
            - --admin=0.0.0.0:4090
            - --listen=/ip4/0.0.0.0/tcp/4001
            - --discover=crowdcache-nodes:4090
            - --stun=:3478
            - --trusted-proxy=10.0.0.0/8
            - --uplink=100Mbit
            - --drain=10s
            - --grace=30s
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 4090 }
            - { name: swarm, containerPort: 4001 }
            - { name: stun, containerPort: 3478, protocol: UDP }
          # A large store takes a while to open.
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: site, mountPath: /etc/crowdcache/site, readOnly: true }
            - { name: key, mountPath: /etc/crowdcache/key, readOnly: true }
      volumes:
        - name: site
          configMap: { name: crowdcache-site }
        - name: key
          secret: { secretName: crowdcache-key, defaultMode: 0440 }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 4Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: crowdcache
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: crowdcache }
