# netdensest as a flow collector, with Prometheus, Alertmanager and Grafana. docs/container.md explains it.
name: netdensest

services:
  netdensest:
    build: {context: ., dockerfile: Containerfile}
    image: netdensest
    pull_policy: build
    environment:
      NETDENSEST_ALERTMANAGER: http://alertmanager:9093
      NETDENSEST_PUBLIC_URL: http://localhost:10087/
      NETDENSEST_INSTANCE: netdensest
      #NETDENSEST_OWN_NETWORKS: 198.51.100.0/24
      #NETDENSEST_EXPORTERS: 192.0.2.1
    ports: [127.0.0.1:10087:10087, 2055:2055/udp, 4739:4739/udp, 6343:6343/udp]
    volumes: [state:/var/lib/netdensest]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    stop_grace_period: 1m  # it writes a checkpoint
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    configs: [{source: prometheus, target: /etc/prometheus/prometheus.yml}]
    volumes:
      - ./config/prometheus-rules.yml:/etc/prometheus/prometheus-rules.yml:ro,z
      - prometheus:/prometheus
    ports: [127.0.0.1:9090:9090]
    restart: unless-stopped

  alertmanager:
    image: prom/alertmanager:v0.28.1
    configs: [{source: alertmanager, target: /etc/alertmanager/alertmanager.yml}]
    volumes: [alertmanager:/alertmanager]
    ports: [127.0.0.1:9093:9093]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"  # as a viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/netdensest.json
    configs:
      - {source: datasources, target: /etc/grafana/provisioning/datasources/prometheus.yml}
      - {source: dashboards, target: /etc/grafana/provisioning/dashboards/netdensest.yml}
    volumes:
      - ./config/grafana-dashboard.json:/etc/grafana/dashboards/netdensest.json:ro,z
      - grafana:/var/lib/grafana
    ports: [127.0.0.1:3000:3000]
    restart: unless-stopped

configs:
  prometheus:
    content: |
      global: {scrape_interval: 15s, evaluation_interval: 15s}
      rule_files: [prometheus-rules.yml]
      alerting:
        alertmanagers: [{static_configs: [{targets: ["alertmanager:9093"]}]}]
      scrape_configs:
        - job_name: netdensest
          static_configs: [{targets: ["netdensest:10087"]}]
  alertmanager:
    content: |
      route:
        receiver: operators
        group_by: [alertname, target, watch]
        group_wait: 5s
        routes:
          # The daemon posts each incident itself, with more detail than this rule has.
          - {matchers: [alertname = NetdensestEpisode], receiver: nobody}
          - {matchers: [severity = info], receiver: nobody}
      receivers:
        - name: operators  # add your pager or chat here
        - name: nobody
  datasources:
    content: |
      apiVersion: 1
      datasources:
        - {name: Prometheus, type: prometheus, access: proxy, url: "http://prometheus:9090", isDefault: true}
  dashboards:
    content: |
      apiVersion: 1
      providers:
        - {name: netdensest, type: file, options: {path: /etc/grafana/dashboards}}

volumes: {state: {}, prometheus: {}, alertmanager: {}, grafana: {}}
