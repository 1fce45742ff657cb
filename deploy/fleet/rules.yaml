# For vmalert -rule. See docs/guides/fleet.md.
# An exporter that has lost its node goes on showing what it last heard, so only connected ones are believed.
groups:
  - name: fleet
    interval: 15s
    rules:
      - alert: Shutdown
        expr: max by (site, device) (genset_alarm_level and on (instance) mqtt2prometheus_connected == 1) == 2
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.site }}: {{ $labels.device }} has a shutdown alarm"}

      - alert: NotReady
        expr: count by (site, device) (genset_ready == 0 and on (instance) mqtt2prometheus_connected == 1)
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.site }}: {{ $labels.device }} is not ready"}

      - alert: ReadinessUnknown
        expr: count by (site, device) (genset_ready == -1 and on (instance) mqtt2prometheus_connected == 1)
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.site }}: {{ $labels.device }} cannot be judged; its controller may be off"}

      - alert: TestOverdue
        expr: count by (site, device) (genset_test_overdue == 1 and on (instance) mqtt2prometheus_connected == 1)
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.site }}: the routine test of {{ $labels.device }} is overdue"}

      # A node that dies publishes no wills. So a site is also quiet once its hourly report is ten minutes late.
      - alert: SiteQuiet
        expr: |
          max by (site) (genset_site_online and on (instance) mqtt2prometheus_connected == 1) == 0
          or (
            max by (site) (max_over_time(genset_uptime_seconds[70m]) - min_over_time(genset_uptime_seconds[70m])) == 0
            and on (site) last_over_time(genset_uptime_seconds[1d] offset 70m)
          )
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.site }} has gone quiet; what is shown of it is old"}

      - alert: FleetUnwatched
        expr: |
          absent(mqtt2prometheus_connected{exporter="state"} == 1)
          or absent(mqtt2prometheus_connected{exporter="status"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No exporter reaches the broker, so the other rules cannot fire"}
