# The nodes find each other by this name, before they are ready.
apiVersion: v1
kind: Service
metadata:
  name: crowdcache-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: crowdcache }
  ports:
    - { name: admin, port: 4090 }
    - { name: swarm, port: 4001 }
---
apiVersion: v1
kind: Service
metadata:
  name: crowdcache
spec:
  selector: { app: crowdcache }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: crowdcache
spec:
  tls:
    - hosts: [www.example.com]
      secretName: www-example-com-tls
  rules:
    - host: www.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: { name: crowdcache, port: { name: http } }
---
# Browsers ask for STUN at the site's own host, so give this the ingress's IP address.
apiVersion: v1
kind: Service
metadata:
  name: crowdcache-stun
spec:
  type: LoadBalancer
  # STUN tells a browser its own address, which the cluster must not replace.
  externalTrafficPolicy: Local
  selector: { app: crowdcache }
  ports:
    - { name: stun, port: 3478, protocol: UDP }
