name: 9.1 A procedure that finishes late
steps:
  - {fault: late_procedure, by: 10s, for: 1h}
  - send: &program
      verbosity: max
      steps:
        - call: SP7
  - expect: SUCCESS
    started: 0s
    ended: 10s
    sessions: 1
    results:
      - {operation: 0, procedure_result: 0}
  # Polling ends after 30 s. The result 1 means accepted, and not finished.
  - {fault: late_procedure, by: 5m, for: 1h}
  - send: *program
  - expect: OPERATION_LEVEL_FAILURE
    ended: 30s
    results:
      - {operation: 0, procedure_result: 1}
