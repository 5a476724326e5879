# For `promtool test rules`. Each check lists every alert that fires, so one that should not is a failure too.
rule_files: [../../etc/iops-alerts.yml]
evaluation_interval: 15s
tests:
  - name: a healthy pair is quiet, though its standby does not forward and has no peers
    interval: 15s
    input_series:
      - {series: 'up{job="iops", instance="a"}', values: 1x40}
      - {series: 'iops_active{job="iops", instance="a"}', values: 1x40}
      - {series: 'iops_active{job="iops", instance="b"}', values: 0x40}
      - {series: 'iops_standby_in_step{job="iops", instance="a"}', values: 1x40}
      - {series: 'iops_standby_in_step{job="iops", instance="b"}', values: 1x40}
      - {series: 'iops_forwarding{job="iops", instance="b"}', values: 0x40}
      - {series: 'iops_problems{job="iops", instance="a", check="core"}', values: 0x40}
      - {series: 'iops_warnings{job="iops", instance="a"}', values: 0x40}
      - {series: 'iops_standby_lag_seconds{job="iops", instance="b"}', values: 0.1x40}
      - {series: 'iops_peer_up{job="iops", instance="a", peer="mb2c"}', values: 1x40}
      - {series: 'iops_peer_up{job="iops", instance="b", peer="mb2c"}', values: 0x40}
      - {series: 'iops_bearers_down{job="iops", instance="a"}', values: 0x40}
      - {series: 'iops_bearers_down{job="iops", instance="b"}', values: 1x40}
    promql_expr_test:
      - expr: &firing count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []

  - name: a problem stops calls on the active box, and only makes a standby unready
    interval: 15s
    input_series:
      - {series: 'iops_active{job="iops", instance="a"}', values: 1x10}
      - {series: 'iops_active{job="iops", instance="b"}', values: 0x10}
      - {series: 'iops_problems{job="iops", instance="a", check="core"}', values: 0 1 0 1x7}
      - {series: 'iops_problems{job="iops", instance="b", check="gateway"}', values: 1x10}
    promql_expr_test:
      - expr: *firing
        eval_time: 15s
        exp_samples: []
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="IopsCallsFailing", instance="a"}', value: 1}
          - {labels: '{alertname="IopsStandbyNotReady", instance="b"}', value: 1}

  - name: what leaves calls going is a warning
    interval: 15s
    input_series:
      - {series: 'iops_active{job="iops", instance="a"}', values: 1x24}
      - {series: 'iops_bearers_down{job="iops", instance="a"}', values: 2x24}
      - {series: 'iops_peer_up{job="iops", instance="a", peer="mb2c"}', values: 0x24}
      - {series: 'iops_warnings{job="iops", instance="a"}', values: 1x24}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - {labels: '{alertname="IopsBearersDown", instance="a"}', value: 1}
          - {labels: '{alertname="IopsPeerDown", instance="a"}', value: 1}
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="IopsBearersDown", instance="a"}', value: 1}
          - {labels: '{alertname="IopsPeerDown", instance="a"}', value: 1}
          - {labels: '{alertname="IopsWarnings", instance="a"}', value: 1}

  - name: one lost packet is enough, but not a normal one, nor counters that start again
    interval: 15s
    input_series:
      - {series: 'iops_class_dropped_total{job="iops", instance="a", class="emergency"}', values: 5x3 6x16}
      - {series: 'iops_class_dropped_total{job="iops", instance="b", class="normal"}', values: 0+100x20}
      - {series: 'iops_class_dropped_total{job="iops", instance="b", class="emergency"}', values: 7x3 0x16}
      - {series: 'iops_port_nic_drops_total{job="iops", instance="a", port="sgi"}', values: 0x3 9x16}
    promql_expr_test:
      - expr: *firing
        eval_time: 45s
        exp_samples: []
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - {labels: '{alertname="IopsEmergencyPacketsDropped", instance="a"}', value: 1}
          - {labels: '{alertname="IopsNicDrops", instance="a"}', value: 1}
      - expr: *firing
        eval_time: 4m
        exp_samples: []

  - name: the active box dies, and the standby takes over late
    interval: 15s
    input_series:
      - {series: 'up{job="iops", instance="a"}', values: 1 0x15}
      - {series: 'iops_active{job="iops", instance="a"}', values: 1 stale}
      - {series: 'iops_standby_in_step{job="iops", instance="a"}', values: 1 stale}
      - {series: 'iops_active{job="iops", instance="b"}', values: 0x4 1x11}
      - {series: 'iops_standby_in_step{job="iops", instance="b"}', values: 1 0x15}
      - {series: 'iops_problems{job="iops", instance="b", check="role"}', values: 0 1x3 0x11}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - {labels: '{alertname="IopsControlDown", instance="a"}', value: 1}
          - {labels: '{alertname="IopsNoActiveBox"}', value: 1}
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="IopsControlDown", instance="a"}', value: 1}
          - {labels: '{alertname="IopsStandbyNotFollowing", instance="b"}', value: 1}

  - name: an active box that only Prometheus has lost is still active
    interval: 15s
    input_series:
      - {series: 'up{job="iops", instance="a"}', values: 0x8}
      - {series: 'iops_active{job="iops", instance="b"}', values: 0x8}
      - {series: 'iops_standby_in_step{job="iops", instance="b"}', values: 1x8}
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="IopsControlDown", instance="a"}', value: 1}

  - name: both boxes are active at one site, which is not so of another site's box or of single boxes
    interval: 15s
    input_series:
      - {series: 'iops_active{job="iops", instance="a", site="north"}', values: 1x4}
      - {series: 'iops_standby_in_step{job="iops", instance="a", site="north"}', values: 0x4}
      - {series: 'iops_active{job="iops", instance="b", site="north"}', values: 1x4}
      - {series: 'iops_standby_in_step{job="iops", instance="b", site="north"}', values: 0x4}
      - {series: 'iops_active{job="iops", instance="c", site="south"}', values: 1x4}
      - {series: 'iops_standby_in_step{job="iops", instance="c", site="south"}', values: 1x4}
      - {series: 'iops_active{job="iops", instance="d"}', values: 1x4}
      - {series: 'iops_active{job="iops", instance="e"}', values: 1x4}
    promql_expr_test:
      - expr: *firing
        eval_time: 30s
        exp_samples:
          - {labels: '{alertname="IopsBothBoxesActive", site="north"}', value: 1}

  - name: the standby falls behind
    interval: 15s
    input_series:
      - {series: 'iops_active{job="iops", instance="a"}', values: 1x12}
      - {series: 'iops_standby_in_step{job="iops", instance="a"}', values: 1x12}
      - {series: 'iops_standby_lag_seconds{job="iops", instance="a"}', values: 0 5 0 5x9}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples: []
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="IopsStandbyBehind"}', value: 1}
