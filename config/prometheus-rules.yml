groups:
  - name: netdensest
    rules:
      # The counter catches an episode that began and ended between two scrapes; the last part, one
      # that came before the first scrape after a restart. Expected and silenced episodes fire nothing.
      - alert: NetdensestEpisode
        expr: >
          sum without (kind, severity) (
            netdensest_open_episodes{severity="major"} - netdensest_open_expected_episodes - netdensest_open_silenced_episodes
            or netdensest_open_episodes{severity="major"} - netdensest_open_expected_episodes
            or netdensest_open_episodes{severity="major"}
          ) > 0
          or increase(netdensest_major_episodes_total[5m]) > 0
          or (netdensest_major_episodes_total > 0 and on (job, instance) time() - process_start_time_seconds < 300)
        labels: {severity: warning}
        annotations:
          summary: "A major episode at {{ $labels.instance }}{{ with $labels.watch }} ({{ . }}){{ end }}; see `netdensest episodes list`."

      - alert: NetdensestMinorEpisode
        expr: >
          sum without (kind, severity) (
            netdensest_open_episodes{severity="minor"} - netdensest_open_expected_episodes - netdensest_open_silenced_episodes
            or netdensest_open_episodes{severity="minor"} - netdensest_open_expected_episodes
            or netdensest_open_episodes{severity="minor"}
          ) > 0
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "A minor episode at {{ $labels.instance }}{{ with $labels.watch }} ({{ . }}){{ end }} has lasted ten minutes."

      - alert: NetdensestLongIncident
        expr: netdensest_open_incidents{severity="major"} > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has had a major incident open for an hour; mitigate, silence or accept it."

      - alert: NetdensestManyIncidents
        expr: increase(netdensest_major_incidents_total[1h]) > 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has had over ten major incidents in an hour; if they are harmless, name them as expected."

      # No hold lasts this long unless hook_hold does.
      - alert: NetdensestMitigationLasting
        expr: netdensest_mitigations > 0 unless ignoring (severity) netdensest_open_incidents{severity="major"} > 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has held a rule for six hours without an attack; see `netdensest mitigation list`."

      - alert: NetdensestWatchesRefused
        expr: netdensest_watches_refused > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no room for all the watches of `split`; its log names the limit."

      - alert: NetdensestBlind
        expr: sum without (signal, reason) (netdensest_signal_blind{signal="crowd"}) > 0
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}{{ with $labels.watch }} ({{ . }}){{ end }} has seen too little traffic to tell an attack."

      # The counter catches a pattern that came and went between two scrapes.
      - alert: NetdensestPatternPresent
        expr: >
          (netdensest_pattern_share > 0.1 or increase(netdensest_pattern_seconds_total[5m]) > 0.3)
          unless ignoring (watch) netdensest_pattern_expected == 1
        for: 30s
        labels: {severity: info}
        annotations:
          summary: "The pattern {{ $labels.pattern }} explains over 10% of packets at {{ $labels.instance }}{{ with $labels.watch }} ({{ . }}){{ end }}."

      - alert: NetdensestHookFailing
        expr: increase(netdensest_hook_failures_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The hook of {{ $labels.instance }} has failed; check that no rule is missing or left behind."

      - alert: NetdensestWebhookFailing
        expr: increase(netdensest_webhook_failures_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not post an episode to its webhook."

      - alert: NetdensestNotifyFailing
        expr: increase(netdensest_notify_failures_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not notify people; see its log, or `netdensest alert test`."

      - alert: NetdensestAlertmanagerFailing
        expr: increase(netdensest_alertmanager_failures_total[30m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not post to an Alertmanager; see its log, or `netdensest alert test`."

      - alert: NetdensestDown
        expr: up{job="netdensest"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer; see `systemctl status netdensest`."

      - alert: NetdensestInputDown
        expr: netdensest_input_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The input of {{ $labels.instance }} is down or absent; /readyz says which."

      - alert: NetdensestNoInput
        expr: netdensest_input_seen == 0 and netdensest_input_up == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has had no input since it started; check the exporter or the mirror port."

      - alert: NetdensestStateLost
        expr: sum without (kind) (netdensest_state_losses_total) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost stored data; `netdensest status` says what, and where the rest is."

      - alert: NetdensestNoTraffic
        expr: >
          rate(netdensest_packets_total[5m]) == 0 and ignoring (watch) netdensest_input_up == 1
          unless on (job, instance) netdensest_input_fault{kind=~"exporter_stopped|no_input"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}{{ with $labels.watch }} ({{ . }}){{ end }} sees no IP packets; check the mirror and the filter."

      - alert: NetdensestDroppingPackets
        expr: rate(netdensest_dropped_packets_total[5m]) > 0.01 * sum without (watch) (rate(netdensest_packets_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops over 1% of packets; raise ring_size or sample_rate."

      - alert: NetdensestDroppingDatagrams
        expr: increase(netdensest_flow_problems_total{reason="dropped_datagrams"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops flow datagrams; raise net.core.rmem_max."

      - alert: NetdensestExporterSilent
        expr: netdensest_exporter_stopped == 1 or time() - netdensest_exporter_last_heard_timestamp_seconds > 600 < 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} no longer hears from the exporter {{ $labels.exporter }}."

      - alert: NetdensestExporterLosing
        expr: rate(netdensest_exporter_lost_total[10m]) > 0.01 * rate(netdensest_exporter_records_total[10m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Exports of {{ $labels.exporter }} do not reach {{ $labels.instance }}; check the path and the router's load."

      - alert: NetdensestExporterSlow
        expr: netdensest_exporter_timeout_seconds > 300
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.exporter }} holds flows for over five minutes, which delays alerts; set its active timeout to 60 s."

      # The other kinds of fault have rules of their own.
      - alert: NetdensestInputFault
        expr: netdensest_input_fault{kind=~"no_input|lost_exports|unwatched"} == 1
        labels: {severity: warning}
        annotations:
          summary: "The input of {{ $labels.instance }} has the fault {{ $labels.kind }}; `netdensest status` gives the cure."

      - alert: NetdensestFlowsUnusable
        expr: rate(netdensest_skipped_packets_total{reason=~"missing_template|malformed_flow"}[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps getting flow data that it cannot read; check the exporter."

      - alert: NetdensestSheddingWindows
        expr: rate(netdensest_shed_windows_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Matching on {{ $labels.instance }} cannot keep up; lower history or finalists."

      - alert: NetdensestHistoryShortened
        expr: rate(netdensest_history_early_evictions_total[5m]) > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "The history of {{ $labels.instance }}{{ with $labels.watch }} ({{ . }}){{ end }} is cut short by memory_limit."

      - alert: NetdensestCheckpointsFailing
        expr: >
          increase(netdensest_checkpoint_failures_total[30m]) > 0
          or increase(netdensest_memory_write_failures_total[30m]) > 0
          or increase(netdensest_record_failures_total[30m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot save its state; check the free space."

      - alert: NetdensestReloadRefused
        expr: netdensest_config_reload_failed == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration and would not restart with it."
