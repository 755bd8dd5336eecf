# Three nodes in front of one app, behind HAProxy. docs/deploy.md says how to make the files that it names.
name: crowdcache

x-node: &node
  image: crowdcache
  build: { context: ../.., dockerfile: examples/Dockerfile }
  command:
    - front
    - ${SITE_URL:?set it to the site's public URL}
    - --upstream=${UPSTREAM:?set it to where the nodes reach the app}
    - --site=/etc/crowdcache/site.json
    - --key=/run/secrets/site.key
    - --data=/data
    - --gateway=:8080
    - --admin=0.0.0.0:4090
    - --discover=nodes:4090
    - --trusted-proxy=172.30.0.2
    - --uplink=33Mbit
    - --grace=30s
  configs: [{ source: site, target: /etc/crowdcache/site.json }]
  secrets: [site.key]
  mem_limit: 512m
  stop_grace_period: 45s
  restart: unless-stopped

# HAProxy passes no UDP, so each node has a STUN port of its own.
services:
  node1:
    <<: *node
    environment: { CROWDCACHE_STUN: ":3481" }
    ports: ["3481:3481/udp"]
    volumes: ["node1:/data"]
    networks: { default: { ipv4_address: 172.30.0.11, aliases: [nodes] } }
  node2:
    <<: *node
    environment: { CROWDCACHE_STUN: ":3482" }
    ports: ["3482:3482/udp"]
    volumes: ["node2:/data"]
    networks: { default: { ipv4_address: 172.30.0.12, aliases: [nodes] } }
  node3:
    <<: *node
    environment: { CROWDCACHE_STUN: ":3483" }
    ports: ["3483:3483/udp"]
    volumes: ["node3:/data"]
    networks: { default: { ipv4_address: 172.30.0.13, aliases: [nodes] } }
  haproxy:
    image: haproxy:lts
    ports: ["80:80", "443:443"]
    configs: [{ source: haproxy, target: /usr/local/etc/haproxy/haproxy.cfg }]
    secrets: [site.pem]
    networks: { default: { ipv4_address: 172.30.0.2 } }
    restart: unless-stopped

configs:
  site: { file: crowdcache.json }
  haproxy: { file: haproxy.cfg }

secrets:
  site.key: { file: site.key }
  site.pem: { file: site.pem }

networks:
  default:
    ipam:
      config: [{ subnet: 172.30.0.0/24, ip_range: 172.30.0.128/25 }]

volumes:
  node1:
  node2:
  node3:
