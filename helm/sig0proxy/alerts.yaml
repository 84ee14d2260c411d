# Alert rules for Prometheus. The chart makes a PrometheusRule of this file.
# Each runbook is a page of sig0proxy's manual. Its path starts at the top of the checkout or
# archive, or at /usr/share/doc/sig0proxy for the Debian package.
groups:
  - name: sig0proxy
    rules:
      - alert: Sig0proxyDown
        # The second half picks out our targets, whatever their job is called.
        expr: up == 0 and on (job, instance) max_over_time(sig0proxy_build_info[1d])
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          runbook: docs/troubleshooting/process.md#sig0proxydown

      - alert: Sig0proxyPanicked
        expr: increase(sig0proxy_panics_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A request or a background job of {{ $labels.instance }} has ended in a panic."
          description: The process goes on. The cause is a bug in sig0proxy, or in the program that embeds it. Report the bug, with the stack from the log.
          runbook: docs/troubleshooting/process.md#sig0proxypanicked

      - alert: Sig0proxyLogLinesDropped
        expr: rate(sig0proxy_log_lines_dropped_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps dropping log lines, because they are not read."
          description: Repair the program that reads its standard error. Queries go on, but updates fail once there is no room for their audit lines.
          runbook: docs/troubleshooting/process.md#sig0proxyloglinesdropped

      - alert: Sig0proxyLogBlocksUpdates
        expr: increase(sig0proxy_rejections_total{reason="log_blocked"}[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has failed updates because its log is not read."
          description: The proxy forwards an update only if it has room for the audit line. Repair the program that reads its standard error.
          runbook: docs/troubleshooting/process.md#sig0proxylogblocksupdates

      - alert: Sig0proxyRouteDown
        expr: max without (upstream) (sig0proxy_upstream_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No upstream of the route {{ $labels.route }} answers {{ $labels.instance }}."
          description: Run "sig0proxy check" with the same settings.
          runbook: docs/troubleshooting/upstreams.md#sig0proxyroutedown

      - alert: Sig0proxyUpstreamDown
        expr: sig0proxy_upstream_up == 0 and ignoring (upstream) sig0proxy_upstream_up == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.upstream }} does not answer {{ $labels.instance }}; the route's other upstreams do."
          runbook: docs/troubleshooting/upstreams.md#sig0proxyupstreamdown

      - alert: Sig0proxyRequestsFailing
        expr: >-
          sum without (class, scheme, outcome) (rate(sig0proxy_requests_total{outcome="failed"}[5m]))
          / sum without (class, scheme, outcome) (rate(sig0proxy_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of its requests."
          description: The reason label of sig0proxy_rejections_total says why.
          runbook: docs/troubleshooting/load.md#sig0proxyrequestsfailing

      - alert: Sig0proxyUpstreamRefusing
        # A failed prerequisite has other RCODEs, and is no fault.
        expr: rate(sig0proxy_forwarded_total{kind="privileged", rcode=~"REFUSED|NOTAUTH|NOTZONE|SERVFAIL|FORMERR|NOTIMP"}[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The upstream of {{ $labels.instance }} keeps answering {{ $labels.rcode }} to updates, transfers or NOTIFY."
          description: The proxy's policy allows these requests, but the upstream does not take them. The proxy's audit lines name the requests, and the upstream's log says why.
          runbook: docs/troubleshooting/upstreams.md#sig0proxyupstreamrefusing

      - alert: Sig0proxyQueriesSlow
        expr: histogram_quantile(0.99, rate(sig0proxy_request_duration_seconds_bucket{kind="query"}[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "At {{ $labels.instance }}, more than one query in a hundred takes over a second."
          runbook: docs/troubleshooting/load.md#sig0proxyqueriesslow

      - alert: Sig0proxySheddingLoad
        expr: rate(sig0proxy_load_shed_total[5m]) > 0 or rate(sig0proxy_connections_shed_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} turns requests or connections away."
          description: The proxy is flooded, or needs higher limits or more replicas.
          runbook: docs/troubleshooting/load.md#sig0proxysheddingload

      - alert: Sig0proxySignerDown
        expr: sig0proxy_signer_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The agent or TPM that holds the host key of {{ $labels.instance }} does not sign."
          description: Every request that needs the key fails. The log and "sig0proxy check" give the cause and the fix.
          runbook: docs/troubleshooting/keys.md#sig0proxysignerdown

      - alert: Sig0proxySignerSlow
        expr: rate(sig0proxy_signer_requests_total{result="shed"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The agent or TPM of {{ $labels.instance }} is asked for more signatures than it can make."
          description: Signatures for unverified clients fail first. Sign fewer replies, set TLS_CERT, or add replicas.
          runbook: docs/troubleshooting/keys.md#sig0proxysignerslow

      - alert: Sig0proxyReplayStoreDown
        expr: sig0proxy_replay_store_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to its replay store, so signed updates fail."
          description: The store is full, its file is damaged or gone, or Redis is unreachable or takes no writes. "sig0proxy check" says which.
          runbook: docs/troubleshooting/store.md#sig0proxyreplaystoredown

      - alert: Sig0proxyReplayStoreForgets
        # A store that has always forgotten is the operator's choice, of which start-up warns.
        expr: sig0proxy_replay_store_forgets == 1 and min_over_time(sig0proxy_replay_store_forgets[1d]) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The replay store of {{ $labels.instance }} can now forget updates, so a captured one could be applied again."
          description: Redis has begun to evict keys, or has stopped writing to disk. Or the policy grants signed updates, and the store is only in memory. The log says which.
          runbook: docs/troubleshooting/store.md#sig0proxyreplaystoreforgets

      - alert: Sig0proxyReplayStoreFilling
        expr: sig0proxy_replay_store_entries / sig0proxy_replay_store_capacity > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The replay store of {{ $labels.instance }} is {{ $value | humanizePercentage }} full."
          description: Updates fail once it is full. Raise SIG0PROXY_REPLAY_CAPACITY.
          runbook: docs/troubleshooting/store.md#sig0proxyreplaystorefilling

      - alert: Sig0proxyReplayStoreFull
        expr: increase(sig0proxy_rejections_total{reason="replay_store_full"}[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has failed updates because its replay store is full."
          description: Raise SIG0PROXY_REPLAY_CAPACITY, SIG0PROXY_STATE_MAX_SIZE or the maxmemory of Redis. The audit line of a failed update says which.
          runbook: docs/troubleshooting/store.md#sig0proxyreplaystorefull

      - alert: Sig0proxyUpdateOutcomeUnknown
        expr: increase(sig0proxy_rejections_total{reason="outcome_unknown"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} forwarded an update and does not know whether it was applied."
          description: The log names the update and the cause, which may be a wrong upstream key or clock. Compare the update with the zone.
          runbook: docs/troubleshooting/upstreams.md#sig0proxyupdateoutcomeunknown

      - alert: Sig0proxyReloadFailed
        expr: sig0proxy_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not reload its keys or policy."
          description: The old keys and policy stay in force, including keys that you have withdrawn. A restart would fail. The log names the file.
          runbook: docs/troubleshooting/keys.md#sig0proxyreloadfailed

      - alert: Sig0proxyRepliesUnverifiable
        # Keys and clocks do not repair themselves. So one such failure is enough, because updates may be rare.
        expr: >-
          increase(sig0proxy_upstream_verify_failures_total{cause=~"key|signature|clock"}[15m]) > 0
          or rate(sig0proxy_upstream_verify_failures_total[5m]) > 0
          or ignoring (cause, reason) rate(sig0proxy_rejections_total{reason="bad_reply"}[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot verify its upstream's replies."
          description: A key has changed, a clock is wrong, or something alters replies on their way. The cause label and the log say which.
          runbook: docs/troubleshooting/upstreams.md#sig0proxyrepliesunverifiable

      - alert: Sig0proxySignaturesRejected
        expr: rate(sig0proxy_rejections_total{reason=~"bad_signature|bad_time|untrusted_key"}[5m]) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps rejecting requests for {{ $labels.reason }}."
          description: A client has the wrong key or clock, or someone sends forgeries or old requests.
          runbook: docs/troubleshooting/keys.md#sig0proxysignaturesrejected

      - alert: Sig0proxyKeyLookupsFailing
        expr: rate(sig0proxy_key_lookup_failures_total[5m]) / rate(sig0proxy_key_lookups_total[5m]) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Most KEY lookups by {{ $labels.instance }} fail."
          description: The server that answers the lookups is unreachable or fails, or it rejects the proxy's key or clock. The log says which.
          runbook: docs/troubleshooting/keys.md#sig0proxykeylookupsfailing

      - alert: Sig0proxyLeaseExpiryBehind
        expr: sig0proxy_lease_expiry_lag_seconds > 60
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Records outlive their leases by {{ $value | humanizeDuration }} at {{ $labels.instance }}."
          description: The upstream is unreachable, or refuses to delete the records. The audit lines with the operation EXPIRE say which.
          runbook: docs/troubleshooting/store.md#sig0proxyleaseexpirybehind

      - alert: Sig0proxyNamesFilling
        expr: sig0proxy_names_usage / sig0proxy_names_capacity > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has reached {{ $value | humanizePercentage }} of its limit on names."
          description: New names are refused at the limit. See who holds the names with "sig0proxy leases", or raise SIG0PROXY_MAX_NAMES.
          runbook: docs/troubleshooting/store.md#sig0proxynamesfilling

      - alert: Sig0proxyTrustAnchorUnmatched
        # Anchors are looked at once an hour and at each reload, so this can follow the fault by an hour.
        expr: sig0proxy_trust_anchors_unmatched > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "A trust anchor of {{ $labels.instance }} no longer proves its zone's keys."
          description: Every name under that anchor fails. The key has been rolled, the clock is wrong, or the upstream strips DNSSEC records; the log says which.
          runbook: docs/troubleshooting/proofs.md#sig0proxytrustanchorunmatched

      - alert: Sig0proxyIssuerUnreachable
        # Keys are fetched every five minutes, so this can follow the fault by that much more.
        expr: sig0proxy_issuer_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot fetch the keys of the issuer for {{ $labels.domain }}."
          description: The gateway uses the keys that it fetched last, even if the issuer has withdrawn one. Tokens under a new key fail. After a restart, all of this issuer's tokens would fail. The log gives the cause.
          runbook: docs/troubleshooting/keys.md#sig0proxyissuerunreachable

      - alert: Sig0proxyProofsExpiring
        expr: sig0proxy_proofs_expiring == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Proofs of kind {{ $labels.kind }} for {{ $labels.zone }} end soon, or have ended, at {{ $labels.instance }}."
          description: Once the proofs have ended, clients get SERVFAIL. Sign the zone again, or have the owner sign or delete its records. "sig0proxy check" names the proofs.
          runbook: docs/troubleshooting/proofs.md#sig0proxyproofsexpiring
