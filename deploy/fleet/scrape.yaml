# For victoria-metrics -promscrape.config. It scrapes the exporters, and never a site. See docs/guides/fleet.md.
scrape_configs:
  - job_name: fleet
    scrape_interval: 15s
    static_configs:
      - targets: ["node1.example.com:9641", "node2.example.com:9641", "node3.example.com:9641"]
        labels: {exporter: state}
      - targets: ["node1.example.com:9642", "node2.example.com:9642", "node3.example.com:9642"]
        labels: {exporter: status}
    metric_relabel_configs:
      - {action: keep, source_labels: [__name__], regex: "genset_.*|mqtt2prometheus_connected"}
      - {source_labels: [sensor], regex: "([^/]+)/.*", target_label: site}
      - {source_labels: [sensor], regex: "[^/]+/([^/]+)/.*", target_label: device}
      - {action: labeldrop, regex: "sensor|topic"}
