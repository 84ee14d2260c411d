# Unit tests for promtool. In each, the instance "good" comes close and stays quiet, and
# another fires, but not too soon. A check with no exp_samples expects silence.
rule_files: [../../../helm/sig0proxy/alerts.yaml]

tests:
  - name: only a target that was a sig0proxy counts as down
    interval: 1m
    input_series:
      - {series: 'up{instance="bad"}', values: 1 1 0x30}
      - {series: 'sig0proxy_build_info{instance="bad"}', values: 1 1}
      - {series: 'up{instance="good"}', values: 1x30}
      - {series: 'sig0proxy_build_info{instance="good"}', values: 1x30}
      - {series: 'up{instance="other"}', values: 0x30}
    promql_expr_test:
      - expr: &firing 'count by (alertname, instance) (ALERTS{alertstate="firing"})'
        eval_time: 6m
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="Sig0proxyDown", instance="bad"}', value: 1}

  - name: a route with no upstream left is worse than one with some
    interval: 1m
    input_series:
      - {series: 'sig0proxy_upstream_up{instance="bad", route="a", upstream="x"}', values: 0x30}
      - {series: 'sig0proxy_upstream_up{instance="bad", route="b", upstream="y"}', values: 1x30}
      - {series: 'sig0proxy_upstream_up{instance="half", route="a", upstream="x"}', values: 0x30}
      - {series: 'sig0proxy_upstream_up{instance="half", route="a", upstream="y"}', values: 1x30}
      - {series: 'sig0proxy_upstream_up{instance="good", route="a", upstream="x"}', values: 1x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m}
      - expr: *firing
        eval_time: 11m
        exp_samples:
          - {labels: '{alertname="Sig0proxyRouteDown", instance="bad"}', value: 1}
          - {labels: '{alertname="Sig0proxyUpstreamDown", instance="half"}', value: 1}

  - name: failures count, and rejections do not
    interval: 1m
    input_series:
      - {series: 'sig0proxy_requests_total{instance="bad", outcome="failed"}', values: 0+10x30}
      - {series: 'sig0proxy_requests_total{instance="bad", outcome="forwarded"}', values: 0+90x30}
      - {series: 'sig0proxy_requests_total{instance="good", outcome="failed"}', values: 0+4x30}
      - {series: 'sig0proxy_requests_total{instance="good", outcome="rejected"}', values: 0+96x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="Sig0proxyRequestsFailing", instance="bad"}', value: 1}

  - name: queries count as slow, and transfers do not
    interval: 1m
    input_series:
      - {series: 'sig0proxy_request_duration_seconds_bucket{instance="bad", kind="query", le="1"}', values: 0+90x30}
      - {series: 'sig0proxy_request_duration_seconds_bucket{instance="bad", kind="query", le="5"}', values: 0+100x30}
      - {series: 'sig0proxy_request_duration_seconds_bucket{instance="bad", kind="query", le="+Inf"}', values: 0+100x30}
      - {series: 'sig0proxy_request_duration_seconds_bucket{instance="good", kind="privileged", le="1"}', values: 0+90x30}
      - {series: 'sig0proxy_request_duration_seconds_bucket{instance="good", kind="privileged", le="5"}', values: 0+100x30}
      - {series: 'sig0proxy_request_duration_seconds_bucket{instance="good", kind="privileged", le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 14m}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="Sig0proxyQueriesSlow", instance="bad"}', value: 1}

  - name: a burst is not sustained shedding
    interval: 1m
    input_series:
      - {series: 'sig0proxy_load_shed_total{instance="bad"}', values: 0+1x30}
      - {series: 'sig0proxy_connections_shed_total{instance="crowded"}', values: 0+1x30}
      - {series: 'sig0proxy_load_shed_total{instance="good"}', values: 0 500x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="Sig0proxySheddingLoad", instance="bad"}', value: 1}
          - {labels: '{alertname="Sig0proxySheddingLoad", instance="crowded"}', value: 1}

  - name: the host key's holder is down, or slow
    interval: 1m
    input_series:
      - {series: 'sig0proxy_signer_up{instance="bad"}', values: 0x20}
      - {series: 'sig0proxy_signer_up{instance="good"}', values: 1 1 1 0 1x20}
      - {series: 'sig0proxy_signer_requests_total{instance="slow", result="shed"}', values: 0+10x20}
      - {series: 'sig0proxy_signer_requests_total{instance="good", result="signed"}', values: 0+10x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m}
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="Sig0proxySignerDown", instance="bad"}', value: 1}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="Sig0proxySignerDown", instance="bad"}', value: 1}
          - {labels: '{alertname="Sig0proxySignerSlow", instance="slow"}', value: 1}

  - name: the replay store is down
    interval: 1m
    input_series:
      - {series: 'sig0proxy_replay_store_up{instance="bad"}', values: 0x10}
      - {series: 'sig0proxy_replay_store_up{instance="good"}', values: 1 1 1 0 1x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m}
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="Sig0proxyReplayStoreDown", instance="bad"}', value: 1}

  - name: a store that has come to forget is news for a day, and one that always did is none
    interval: 1m
    input_series:
      - {series: 'sig0proxy_replay_store_forgets{instance="bad"}', values: 0 0 1x1500}
      - {series: 'sig0proxy_replay_store_forgets{instance="good"}', values: 0 0 0 0 0 1 1 1 0x1500}
      - {series: 'sig0proxy_replay_store_forgets{instance="memory"}', values: 1x1500}
    promql_expr_test:
      - {expr: *firing, eval_time: 6m}
      - expr: *firing
        eval_time: 8m
        exp_samples: &forgets
          - {labels: '{alertname="Sig0proxyReplayStoreForgets", instance="bad"}', value: 1}
      - {expr: *firing, eval_time: 23h, exp_samples: *forgets}
      - {expr: *firing, eval_time: 24h30m}

  - name: the replay store fills
    interval: 1m
    input_series:
      - {series: 'sig0proxy_replay_store_entries{instance="bad"}', values: 81x10}
      - {series: 'sig0proxy_replay_store_capacity{instance="bad"}', values: 100x10}
      - {series: 'sig0proxy_replay_store_entries{instance="good"}', values: 79x10}
      - {series: 'sig0proxy_replay_store_capacity{instance="good"}', values: 100x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m}
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="Sig0proxyReplayStoreFilling", instance="bad"}', value: 1}

  - name: one lost update is enough, for a while
    interval: 1m
    input_series:
      - {series: 'sig0proxy_rejections_total{instance="bad", reason="replay_store_full"}', values: 0 0 0 1x30}
      - {series: 'sig0proxy_rejections_total{instance="bad", reason="outcome_unknown"}', values: 0 0 0 1x30}
      - {series: 'sig0proxy_rejections_total{instance="good", reason="denied"}', values: 0+9x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m}
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="Sig0proxyReplayStoreFull", instance="bad"}', value: 1}
          - {labels: '{alertname="Sig0proxyUpdateOutcomeUnknown", instance="bad"}', value: 1}
      - {expr: *firing, eval_time: 20m}

  - name: a bad file that is soon mended wakes nobody
    interval: 1m
    input_series:
      - {series: 'sig0proxy_last_reload_successful{instance="bad"}', values: 0x10}
      - {series: 'sig0proxy_last_reload_successful{instance="good"}', values: 1 1 1 1 0 0 0 1x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m}
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="Sig0proxyReloadFailed", instance="bad"}', value: 1}

  - name: replies keep failing to verify
    interval: 1m
    input_series:
      - {series: 'sig0proxy_rejections_total{instance="bad", reason="bad_reply"}', values: 0+1x30}
      - {series: 'sig0proxy_rejections_total{instance="good", reason="bad_reply"}', values: 0 1x30}
      - {series: 'sig0proxy_upstream_verify_failures_total{instance="good", cause="other"}', values: 0 1x30}
      - {series: 'sig0proxy_rejections_total{instance="both", reason="bad_reply"}', values: 0+1x30}
      - {series: 'sig0proxy_upstream_verify_failures_total{instance="both", cause="key"}', values: 0+1x30}
      - {series: 'sig0proxy_upstream_verify_failures_total{instance="quiet", cause="clock"}', values: 0 0 1x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="Sig0proxyRepliesUnverifiable", instance="bad"}', value: 1}
          - {labels: '{alertname="Sig0proxyRepliesUnverifiable", instance="both"}', value: 1}
          - {labels: '{alertname="Sig0proxyRepliesUnverifiable", instance="quiet"}', value: 1}

  - name: one panic or blocked update is news, and one burst of lost lines is not
    interval: 1m
    input_series:
      - {series: 'sig0proxy_panics_total{instance="bad"}', values: 0 0 0 1x30}
      - {series: 'sig0proxy_rejections_total{instance="bad", reason="log_blocked"}', values: 0 0 0 1x30}
      - {series: 'sig0proxy_log_lines_dropped_total{instance="bad"}', values: 0+5x30}
      - {series: 'sig0proxy_log_lines_dropped_total{instance="good"}', values: 0 500x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m}
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="Sig0proxyPanicked", instance="bad"}', value: 1}
          - {labels: '{alertname="Sig0proxyLogBlocksUpdates", instance="bad"}', value: 1}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="Sig0proxyLogLinesDropped", instance="bad"}', value: 1}

  - name: signatures keep being rejected
    interval: 1m
    input_series:
      - {series: 'sig0proxy_rejections_total{instance="bad", reason="bad_signature"}', values: 0+20x30}
      - {series: 'sig0proxy_rejections_total{instance="late", reason="bad_time"}', values: 0+20x30}
      - {series: 'sig0proxy_rejections_total{instance="good", reason="bad_signature"}', values: 0+1x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 14m}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="Sig0proxySignaturesRejected", instance="bad"}', value: 1}
          - {labels: '{alertname="Sig0proxySignaturesRejected", instance="late"}', value: 1}

  - name: most key lookups fail
    interval: 1m
    input_series:
      - {series: 'sig0proxy_key_lookup_failures_total{instance="bad"}', values: 0+6x30}
      - {series: 'sig0proxy_key_lookups_total{instance="bad"}', values: 0+10x30}
      - {series: 'sig0proxy_key_lookup_failures_total{instance="good"}', values: 0+4x30}
      - {series: 'sig0proxy_key_lookups_total{instance="good"}', values: 0+10x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 14m}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="Sig0proxyKeyLookupsFailing", instance="bad"}', value: 1}

  - name: expiry falls behind
    interval: 1m
    input_series:
      - {series: 'sig0proxy_lease_expiry_lag_seconds{instance="bad"}', values: 0+60x30}
      - {series: 'sig0proxy_lease_expiry_lag_seconds{instance="good"}', values: 0 7200 7200 7200 50x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 11m}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="Sig0proxyLeaseExpiryBehind", instance="bad"}', value: 1}

  - name: names near their cap
    interval: 1m
    input_series:
      - {series: 'sig0proxy_names_usage{instance="bad"}', values: 81x30}
      - {series: 'sig0proxy_names_capacity{instance="bad"}', values: 100x30}
      - {series: 'sig0proxy_names_usage{instance="good"}', values: 79x30}
      - {series: 'sig0proxy_names_capacity{instance="good"}', values: 100x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m}
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="Sig0proxyNamesFilling", instance="bad"}', value: 1}

  - name: a trust anchor has stopped matching
    interval: 1m
    input_series:
      - {series: 'sig0proxy_trust_anchors_unmatched{instance="bad"}', values: 0 1x30}
      - {series: 'sig0proxy_trust_anchors_unmatched{instance="good"}', values: 0 1 1 0x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 5m}
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="Sig0proxyTrustAnchorUnmatched", instance="bad"}', value: 1}

  - name: an issuer's keys cannot be fetched
    interval: 1m
    input_series:
      - {series: 'sig0proxy_issuer_up{instance="bad", domain="ci.example.test."}', values: 1 0x30}
      - {series: 'sig0proxy_issuer_up{instance="good", domain="ci.example.test."}', values: 1 0 0 1x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 5m}
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="Sig0proxyIssuerUnreachable", instance="bad"}', value: 1}

  - name: the upstream keeps refusing updates
    interval: 1m
    input_series:
      - {series: 'sig0proxy_forwarded_total{instance="bad", kind="privileged", rcode="REFUSED"}', values: 0+1x30}
      - {series: 'sig0proxy_forwarded_total{instance="good", kind="privileged", rcode="YXRRSET"}', values: 0+1x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="Sig0proxyUpstreamRefusing", instance="bad"}', value: 1}

  - name: proofs are not made again in time
    interval: 1m
    input_series:
      - {series: 'sig0proxy_proofs_expiring{instance="bad", kind="simple", zone="example.test."}', values: 0 1x30}
      - {series: 'sig0proxy_proofs_expiring{instance="good", kind="owner", zone="example.test."}', values: 0 1 1 0x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="Sig0proxyProofsExpiring", instance="bad"}', value: 1}
