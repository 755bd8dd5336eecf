# Prometheus rules for what should wake someone. They expect a job named crowdcache, which scrapes each node's --admin port.
groups:
  - name: crowdcache
    rules:
      - alert: CrowdcacheNoNodeReady
        expr: absent(crowdcache_ready{job="crowdcache"} == 1)
        for: 1m
        annotations:
          summary: No node is up and ready.
      - alert: CrowdcacheOriginFailing
        expr: >-
          sum(rate(crowdcache_requests_total{job="crowdcache", reason=~"origin-error|origin-unreachable"}[5m]))
          > 0.05 * sum(rate(crowdcache_requests_total{job="crowdcache"}[5m]))
        for: 5m
        annotations:
          summary: The origin fails over 5% of requests, and no stale copy stands in.
      - alert: CrowdcacheTurningVisitorsAway
        expr: sum(rate(crowdcache_turned_away_total{job="crowdcache"}[5m])) > 0
        for: 5m
        annotations:
          summary: Newcomers get 503 after waiting a minute. Add bandwidth, or share more of the page.
      - alert: CrowdcacheRefusing
        expr: rate(crowdcache_refused_total{job="crowdcache"}[5m]) > 1
        for: 10m
        annotations:
          summary: "{{ $labels.instance }} is at its limit for {{ $labels.kind }}. Its log says what to do."
      - alert: CrowdcacheNodeAlone
        expr: crowdcache_routing_table_nodes{job="crowdcache"} == 0 and on () count(crowdcache_ready{job="crowdcache"}) > 1
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} reaches no other node, so it hears of no purge or write."
      - alert: CrowdcacheEdgeExcluded
        expr: crowdcache_edge_excluded{job="crowdcache"} == 1
        for: 2m
        annotations:
          summary: "{{ $labels.instance }} cannot reach the home, so its writes on strong routes fail."
