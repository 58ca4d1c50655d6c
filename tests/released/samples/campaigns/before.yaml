# Starts seven campaigns. After ten minutes, each is in the middle of its work.
steps:
  - to: scheduled
    start_in: 1h
    send: {verbosity: max, steps: [{write: ST5, offset: 0, text: SCHEDULED}, {read: ST5}]}
  # One endpoint fails its audit, after it has overwritten what it requires. The other's meter is silent.
  - {fault: dropped_write, to: 0x00010006}
  - {fault: meter_dead, to: 0x00010007, for: 5m}
  - to: retrying
    send:
      retries: 2
      retry_delay: 20m
      steps:
        - {require: ST5, offset: 0, text: " "}
        - {write: ST6, offset: 0, text: RETRIED}
        - {write: ST5, offset: 0, text: RETRIED}
        - {verify: ST6, offset: 0, text: RETRIED}
  - to: attempting
    send:
      retries: 1
      steps:
        - {write: ST5, offset: 0, text: FIRST HALF}
        - {wait: 11m}
        - {write: ST6, offset: 0, text: SECOND HALF}
  - to: waves
    waves: [25%, 50%, 100%]
    send: {steps: [{wait: 6m}, {write: ST5, offset: 0, text: WAVE}]}
  - to: halted
    waves: [25%, 100%]
    halt_on: 0%
    send: {steps: [{require: ST1, offset: 4, text: "kV2     "}, {write: ST5, offset: 0, text: RESUMED}]}
  - wait: 9m45s
  - to: uploading
    repeat: 12
    send: {steps: [{read: ST6}]}
  - to: downloading
    repeat: 60
    send: {steps: [{write: ST6, offset: 10, text: "A request that is long enough to take many fragments"}]}
