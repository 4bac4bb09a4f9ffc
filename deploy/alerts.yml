# Prometheus rules for postroom workers. The thresholds are starting points.
# Every worker reports the whole queue's depth and dead letters, so those are combined with max, never with sum.
groups:
  - name: postroom
    rules:
      - alert: PostroomNoWorker
        expr: max by (job, queue) (max_over_time(postroom_in_flight[1d])) unless on (job, queue) postroom_in_flight
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No worker reads {{ $labels.queue }}, though one did in the last day.

      - alert: PostroomWorkerNotReady
        expr: postroom_ready == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The worker {{ $labels.instance }} is not ready. Its /readyz says why.

      # Unsettled messages that are not delayed. Kafka has no delayed ones.
      - record: postroom:due
        expr: |
          max by (job, queue) (postroom_queue_depth - postroom_queue_delayed or postroom_queue_depth)

      # Queues that have delayed or parked messages while a throttle of their workers is holding messages back.
      - record: postroom:throttled
        expr: |
          max by (job, queue) (postroom_queue_delayed > 0 or max_over_time(postroom_parked[5m]) > 0)
          and on (job) (
            max_over_time(postroom_throttle_parked[5m]) > 0 or max_over_time(postroom_throttle_backlog_seconds[5m]) > 0
          )

      # Messages that wait for a throttle are no stall, unless its steps hang. Messages that only fail are one.
      - alert: PostroomQueueStalled
        expr: |
          (
            postroom:due > 0 unless (postroom:throttled unless max by (job, queue) (postroom_in_flight) > 0)
            or sum by (job, queue) (rate(postroom_retries_total[10m])) > 0
          )
          unless sum by (job, queue) (rate(postroom_messages_total[5m])) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: Messages wait in {{ $labels.queue }}, and none is being settled.

      - alert: PostroomBacklog
        expr: |
          postroom:due > 1000
          and postroom:due > 600 * sum by (job, queue) (rate(postroom_messages_total[5m]))
          unless postroom:throttled
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: At the current rate {{ $labels.queue }} holds more than ten minutes of work.

      - alert: PostroomThrottleBacklog
        expr: |
          max by (job, queue) (postroom_queue_depth) > 3600 * sum by (job, queue) (rate(postroom_messages_total[5m]))
          and postroom:throttled
        for: 15m
        labels: { severity: info }
        annotations:
          summary: More than an hour of work in {{ $labels.queue }} waits for a throttle. More workers will not help.

      # Uses the gauge: a counter's series begins with its first dead letter, and increase() would miss that one.
      - alert: PostroomNewDeadLetters
        expr: |
          max by (job, queue) (postroom_dead_letters)
          > min by (job, queue) (min_over_time(postroom_dead_letters[15m]))
        labels: { severity: warning }
        annotations:
          summary: There are new dead letters. Run postroom dlq summary --queue {{ $labels.queue }}.

      # Each process that relays reports every destination, so this also fires for rows that no relay serves.
      - alert: PostroomOutboxLag
        expr: max by (job, destination, queue) (postroom_outbox_lag_seconds) > 60
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Committed messages for {{ $labels.queue }} are not reaching {{ $labels.destination }}.

      - alert: PostroomManyRetries
        expr: |
          sum by (job, queue, type) (rate(postroom_retries_total[5m]))
          > 0.2 * sum by (job, queue, type) (rate(postroom_messages_total[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: There is more than one retry for every five {{ $labels.type }} messages.

      - alert: PostroomBreakerOpen
        expr: max by (job, step) (postroom_breaker_open) == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The step {{ $labels.step }} keeps failing, and its messages wait.

      - alert: PostroomWorkerRestarting
        expr: changes(process_start_time_seconds[15m]) > 3 and on (job, instance) max_over_time(postroom_ready[15m])
        labels: { severity: warning }
        annotations:
          summary: The worker {{ $labels.instance }} keeps restarting. Run postroom dlq list --reason crashed.
