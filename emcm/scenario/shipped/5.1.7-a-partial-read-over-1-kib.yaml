name: 5.1.7 A partial read of over 1 KiB
fleet:
  endpoints:
    - meter: {profile: generic}           # which sends it in one message
    - meter: {profile: picky-meter.yml}   # which needs many
steps:
  - {set_table: MT200, hex: varied 20480}
  - send:
      steps:
        - {read: MT200, offset: 7, length: 1025}
        - {read: MT200, offset: 3001, length: 9000}
        - {read: MT200, offset: 18000}
  - expect: SUCCESS
    results:
      - {operation: 0, hex: varied 1025 from 7}
      - {operation: 1, hex: varied 9000 from 3001}
      - {operation: 2, hex: varied 2480 from 18000}
