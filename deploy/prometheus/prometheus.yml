# For a Prometheus on the Compose cluster's network. The alert rules expect the job name `reckonfs`.
global:
  scrape_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: reckonfs
    static_configs:
      - labels: {role: metaserver}
        targets: ["meta1:7401", "meta2:7401", "meta3:7401"]
      - labels: {role: datanode}
        targets: ["datanode1:7401", "datanode2:7401", "datanode3:7401", "datanode4:7401"]
      - labels: {role: gateway}
        targets: ["gateway:7401"]
