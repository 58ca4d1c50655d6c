name: 5.1.2 A partial read of a manufacturer table
steps:
  - {set_table: MT200, hex: varied 20480}
  - send:
      steps:
        - {read: MT200, offset: 4100, length: 100}
        - {read: MT200, offset: 20400}               # to the end
        - {read: MT200, offset: 20470, length: 50}   # past the end
  - expect: SUCCESS
    results:
      - {operation: 0, hex: varied 100 from 4100, as_in_meter: true}
      - {operation: 1, hex: varied 80 from 20400, as_in_meter: true}
      - {operation: 2, hex: varied 10 from 20470, as_in_meter: true}
