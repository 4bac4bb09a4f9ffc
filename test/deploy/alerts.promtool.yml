# For `promtool test rules`.
rule_files: [../../deploy/alerts.yml]
tests:
  - name: a healthy worker with old letters raises nothing
    interval: 1m
    input_series:
      - { series: 'postroom_ready{job="w",instance="a"}', values: 1+0x40 }
      - { series: 'postroom_in_flight{job="w",queue="q"}', values: 0+0x40 }
      - { series: 'postroom_queue_depth{job="w",queue="q"}', values: 2000+0x40 }
      - { series: 'postroom_dead_letters{job="w",queue="q"}', values: 7+0x10 3+0x30 }
      - { series: 'postroom_messages_total{job="w",queue="q",type="T"}', values: 0+600x40 }
      - { series: 'postroom_retries_total{job="w",queue="q",type="T"}', values: 0+6x40 }
      - { series: 'postroom_breaker_open{job="w",step="s"}', values: 0+0x40 }
      - { series: 'postroom_outbox_lag_seconds{job="w",destination="d",queue="q"}', values: 1+0x40 }
      - { series: 'process_start_time_seconds{job="w",instance="a"}', values: 1+0x20 2+0x20 }
      - { series: 'process_start_time_seconds{job="other",instance="b"}', values: 1+1x40 }
    promql_expr_test:
      - { expr: 'count_over_time(ALERTS{alertstate="firing"}[40m])', eval_time: 40m, exp_samples: [] }

  - name: every alert fires
    interval: 1m
    input_series:
      - { series: 'postroom_ready{job="w",instance="a"}', values: 0+0x40 }
      - { series: 'postroom_in_flight{job="w",queue="gone"}', values: 0+0x5 stale }
      - { series: 'postroom_queue_depth{job="w",queue="q"}', values: 2000+0x40 }
      - { series: 'postroom_dead_letters{job="w",queue="q"}', values: 0+0x35 1+0x5 }
      - { series: 'postroom_messages_total{job="w",queue="q",type="T"}', values: 5+0x40 }
      - { series: 'postroom_retries_total{job="w",queue="q",type="T"}', values: 0+6x40 }
      - { series: 'postroom_breaker_open{job="w",step="s"}', values: 1+0x40 }
      - { series: 'postroom_outbox_lag_seconds{job="w",destination="d",queue="q"}', values: 0+60x40 }
      - { series: 'process_start_time_seconds{job="w",instance="a"}', values: 1+1x40 }
      - { series: 'postroom_queue_depth{job="t",queue="q"}', values: 50+0x40 }
      - { series: 'postroom_queue_delayed{job="t",queue="q"}', values: 50+0x40 }
      - { series: 'postroom_messages_total{job="t",queue="q",type="T"}', values: 5+0x40 }
      - { series: 'postroom_throttle_backlog_seconds{job="t",throttle="g"}', values: 9000-60x40 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{alertname="PostroomNoWorker"}', value: 1 }
          - { labels: '{alertname="PostroomWorkerNotReady"}', value: 1 }
          - { labels: '{alertname="PostroomQueueStalled"}', value: 1 }
          - { labels: '{alertname="PostroomBacklog"}', value: 1 }
          - { labels: '{alertname="PostroomThrottleBacklog"}', value: 1 }
          - { labels: '{alertname="PostroomNewDeadLetters"}', value: 1 }
          - { labels: '{alertname="PostroomOutboxLag"}', value: 1 }
          - { labels: '{alertname="PostroomManyRetries"}', value: 1 }
          - { labels: '{alertname="PostroomBreakerOpen"}', value: 1 }
          - { labels: '{alertname="PostroomWorkerRestarting"}', value: 1 }

  - name: a throttle's backlog is no outage, also when it waits behind a key, and hides none in another queue
    interval: 1m
    input_series:
      - { series: 'postroom_queue_depth{job="w",queue="q"}', values: 5000+0x40 }
      - { series: 'postroom_queue_delayed{job="w",queue="q"}', values: 1+0x40 }
      - { series: 'postroom_in_flight{job="w",queue="q"}', values: 0+0x40 }
      - { series: 'postroom_messages_total{job="w",queue="q"}', values: 5+0x40 }
      - { series: 'postroom_throttle_backlog_seconds{job="w",throttle="g"}', values: 9000-60x40 }
      - { series: 'postroom_queue_depth{job="w",queue="other"}', values: 3+0x40 }
      - { series: 'postroom_queue_delayed{job="w",queue="other"}', values: 0+0x40 }
      - { series: 'postroom_parked{job="w",queue="other"}', values: 0+0x40 }
      - { series: 'postroom_messages_total{job="w",queue="other"}', values: 5+0x40 }
    promql_expr_test:
      - expr: count by (alertname, queue) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{alertname="PostroomThrottleBacklog",queue="q"}', value: 1 }
          - { labels: '{alertname="PostroomQueueStalled",queue="other"}', value: 1 }

  - name: on Kafka, which has no delayed messages, half an hour of work behind a throttle raises nothing
    interval: 1m
    input_series:
      - { series: 'postroom_queue_depth{job="w",queue="q"}', values: 18000+0x40 }
      - { series: 'postroom_parked{job="w",queue="q"}', values: 500+0x40 }
      - { series: 'postroom_messages_total{job="w",queue="q"}', values: 0+600x40 }
      - { series: 'postroom_throttle_parked{job="w",throttle="g"}', values: 500+0x40 }
    promql_expr_test:
      - expr: count by (alertname, queue) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples: []

  - name: messages that are not due raise nothing, as when a restart has reset the throttle's gauges
    interval: 1m
    input_series:
      - { series: 'postroom_queue_depth{job="w",queue="q"}', values: 5000+0x40 }
      - { series: 'postroom_queue_delayed{job="w",queue="q"}', values: 5000+0x40 }
      - { series: 'postroom_messages_total{job="w",queue="q"}', values: 5+0x40 }
      - { series: 'postroom_retries_total{job="w",queue="q"}', values: 0+0x40 }
      - { series: 'postroom_throttle_backlog_seconds{job="w",throttle="g"}', values: 0+0x40 }
    promql_expr_test:
      - expr: count by (alertname, queue) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples: []

  - name: steps that hang inside a throttle are a stall
    interval: 1m
    input_series:
      - { series: 'postroom_queue_depth{job="w",queue="q"}', values: 50+0x40 }
      - { series: 'postroom_in_flight{job="w",queue="q"}', values: 4+0x40 }
      - { series: 'postroom_parked{job="w",queue="q"}', values: 46+0x40 }
      - { series: 'postroom_messages_total{job="w",queue="q"}', values: 5+0x40 }
      - { series: 'postroom_throttle_parked{job="w",throttle="g"}', values: 46+0x40 }
    promql_expr_test:
      - expr: count by (alertname, queue) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{alertname="PostroomQueueStalled",queue="q"}', value: 1 }
          - { labels: '{alertname="PostroomThrottleBacklog",queue="q"}', value: 1 }

  - name: messages that are delayed because they keep failing are a stall
    interval: 1m
    input_series:
      - { series: 'postroom_queue_depth{job="w",queue="q"}', values: 50+0x40 }
      - { series: 'postroom_queue_delayed{job="w",queue="q"}', values: 50+0x40 }
      - { series: 'postroom_messages_total{job="w",queue="q"}', values: 5+0x40 }
      - { series: 'postroom_retries_total{job="w",queue="q"}', values: 0+6x40 }
    promql_expr_test:
      - expr: count by (alertname, queue) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{alertname="PostroomQueueStalled",queue="q"}', value: 1 }
          - { labels: '{alertname="PostroomManyRetries",queue="q"}', value: 1 }
