name: 5.1.3 A full read of a standard table
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - {set_table: ST5, hex: varied 20}
  - {set_table: ST84, hex: varied 4000 from 100}
  - send:
      steps:
        - read: ST5
        - read: ST84                # many messages of this meter's
        - {read: ST5, length: 7}    # the length cuts what is reported
  - expect: SUCCESS
    results:
      - {operation: 0, hex: varied 20, as_in_meter: true}
      - {operation: 1, hex: varied 4000 from 100, as_in_meter: true}
      - {operation: 2, hex: varied 7, as_in_meter: true}
