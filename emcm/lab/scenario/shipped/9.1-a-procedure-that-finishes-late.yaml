name: 9.1 A procedure that finishes late
fleet:
  endpoints:
    - meter: {profile: picky-meter.yaml}
steps:
  - send:
      steps:
        - call: MP5
  - expect: SUCCESS
    ended: 10s
    sessions: 1
