# Values for the prometheus-adapter Helm chart, which shows the recorded metric to the autoscaler.
rules:
  custom:
    - seriesQuery: cvvdp_queued_blocks{namespace!="",pod!=""}
      resources:
        overrides:
          namespace: {resource: namespace}
          pod: {resource: pod}
      metricsQuery: sum(<<.Series>>{<<.LabelMatchers>>}) by (<<.GroupBy>>)
