profile: profile.yaml
steps:
  - {require: ST1.ED_MODEL, value: BENCH}
  - {require: ST1.FW_VERSION_NUMBER, min: 4}
  - {read: MT9.PHASES}
  - {write: ST5.IDENTIFICATION, value: Feeder 12}
  - {write: "MT9.PHASES[1].DECIVOLTS", value: 2400}
  - {write: "MT9.PHASES[1].KIND", value: sag}
  - {verify: ST3.LOW_BATTERY_FLAG, value: false}
  - {call: SP9, parameters: {SELF_READ_FLAG: 1}}
  - {call: MP9, parameters: {DECIVOLTS: 2100}}
