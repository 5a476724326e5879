# Prometheus alert rules. Add this file to `rule_files` in prometheus.yml.
#
# Scrape each box in a job named "iops", every 15 s or more often. If one Prometheus watches several sites, give each
# target a label `site`, which is the same for the two boxes of a pair.
groups:
  - name: iops
    rules:
      - alert: IopsControlDown
        expr: up{job="iops"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "iops-control on {{ $labels.instance }} does not answer. Calls may go on, but no handset can join."

      # iops_forwarding is 0 on a healthy standby, so it cannot tell this.
      - alert: IopsCallsFailing
        expr: iops_problems > 0 and ignoring (check) iops_active == 1
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails its {{ $labels.check }} check. Run iopsctl status there."

      - alert: IopsWarnings
        expr: iops_warnings > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a warning. Run iopsctl status there."

      - alert: IopsBearersDown
        expr: iops_bearers_down > 0 and iops_active == 1
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "Bearers down on {{ $labels.instance }}: {{ $value }}. Their listeners get unicast."

      - alert: IopsPeerDown
        expr: iops_peer_up == 0 and ignoring (peer) iops_active == 1
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.peer }} peer of {{ $labels.instance }} does not answer."

      - alert: IopsEmergencyPacketsDropped
        expr: increase(iops_class_dropped_total{class="emergency"}[2m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has dropped packets of an emergency call."

      - alert: IopsNicDrops
        expr: increase(iops_port_nic_drops_total[2m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.port }} port of {{ $labels.instance }} has lost frames, whatever their class."

  - name: iops-pair
    rules:
      # A box that cannot be scraped may be active all the same, so its standby has to have lost it too.
      - alert: IopsNoActiveBox
        expr: >
          max by (job, site) (iops_active) == 0
          unless max by (job, site) (iops_standby_in_step) == 1
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "No box is active, so no calls are carried. Look at keepalived on both."

      # Only the boxes of a pair have iops_standby_in_step.
      - alert: IopsBothBoxesActive
        expr: sum by (job, site) (iops_active and iops_standby_in_step) > 1
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "Both boxes are active. Look at the link between them."

      - alert: IopsStandbyNotReady
        expr: iops_problems{check!="role"} > 0 and ignoring (check) iops_active == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The standby {{ $labels.instance }} fails its {{ $labels.check }} check, and could not carry calls."

      - alert: IopsStandbyNotFollowing
        expr: iops_standby_in_step == 0 and iops_active == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The standby of {{ $labels.instance }} is not following it."

      - alert: IopsStandbyBehind
        expr: max by (job, site) (iops_standby_lag_seconds and iops_standby_in_step == 1) > 2
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The standby is over 2 s behind, so a takeover would lose the latest changes."
