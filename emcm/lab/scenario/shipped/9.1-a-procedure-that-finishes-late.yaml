name: 9.1 A procedure that finishes late
steps:
  - fault: late_procedure
    by: 10s
  - send:
      steps:
        - call: SP7
  - expect: SUCCESS
    started: 0s
    ended: 10s
    sessions: 1
