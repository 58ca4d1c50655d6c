name: 5.1.1 A partial read of a standard table
steps:
  - {set_table: ST6, hex: varied 230}
  - send:
      steps:
        - {read: ST6, offset: 17, length: 100}
        - {read: ST6, offset: 200}               # to the end
        - {read: ST6, offset: 220, length: 50}   # past the end
  - expect: SUCCESS
    results:
      - {operation: 0, hex: varied 100 from 17, as_in_meter: true}
      - {operation: 1, hex: varied 30 from 200, as_in_meter: true}
      - {operation: 2, hex: varied 10 from 220, as_in_meter: true}
