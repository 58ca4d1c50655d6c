# What every shipped profile has: its sources, an energy register and a history log.
format: 1
default_table: ST23
solar_share: 10%
tables:
  ST3: {hex: 01 0000 00 0000}
  ST5: {size: 20, fill: 0x20, writable: true}
  ST6: {size: 230, fill: 0x20, writable: true}
  ST11:
    fields:
      BLOCK_DEMAND_FLAG: 1
      NBR_UOM_ENTRIES: 12
      NBR_DEMAND_CTRL_ENTRIES: 3
      NBR_CONSTANTS_ENTRIES: 4
      CONSTANTS_SELECTOR: electric
      NBR_SOURCES: 12
  ST12:
    writable: true
    fields:
      UOM_ENTRY:
        - &delivered {Q1_ACCOUNTABILITY: 1, Q4_ACCOUNTABILITY: 1}  # 0: Wh
        - &received {Q2_ACCOUNTABILITY: 1, Q3_ACCOUNTABILITY: 1}  # 1: Wh
        - {<<: *delivered, ID_CODE: var}  # 2
        - {<<: *delivered, ID_CODE: VA}  # 3
        - {<<: *delivered, TIME_BASE: block demand}  # 4: W
        - {<<: *received, TIME_BASE: block demand}  # 5: W
        - {<<: *delivered, TIME_BASE: block demand, ID_CODE: var}  # 6
        - {<<: [*delivered, *received], NET_FLOW_ACCOUNTABILITY: 1}  # 7: Wh, net
        - {ID_CODE: V rms, TIME_BASE: instantaneous, MULTIPLIER: "0.01", SEGMENTATION: A}  # 8
        - {ID_CODE: A rms, TIME_BASE: instantaneous, MULTIPLIER: "0.01", SEGMENTATION: A}  # 9
        - {ID_CODE: power factor, TIME_BASE: instantaneous, MULTIPLIER: "1e-3"}  # 10
        - {ID_CODE: frequency, TIME_BASE: instantaneous, MULTIPLIER: "0.01"}  # 11
  ST13:
    writable: true
    fields:
      INTERVAL_VALUE: [&quarter {INT_LENGTH: 15}, *quarter, *quarter]
  ST15:
    writable: true
    fields:
      SELECTION: [&one {MULTIPLIER: 1}, *one, *one, *one]
  ST16:
    writable: true
    fields:
      SOURCES_LINK:
        - &energy {UOM_FLAG: 1, PULSE_ENGR_FLAG: 1, CONSTANTS_FLAG: 1, CONSTANT_TO_BE_APPLIED: 1}
        - *energy
        - *energy
        - *energy
        - &demand {UOM_FLAG: 1, PULSE_ENGR_FLAG: 1, DEMAND_CTRL_FLAG: 1}
        - *demand
        - *demand
        - &plain {UOM_FLAG: 1, PULSE_ENGR_FLAG: 1}
        - *plain
        - *plain
        - *plain
        - *plain
  ST21:
    fields: {NBR_SUMMATIONS: 2}
  ST22:
    writable: true
    fields: {SUMMATION_SELECT: [0, 1]}
  ST23: {live: true}
  ST71:
    fields:
      LOG_FLAGS: {EVENT_NUMBER_FLAG: 1, HIST_DATE_TIME_FLAG: 1, HIST_SEQ_NBR_FLAG: 1}
      NBR_STD_EVENTS: 7
      HIST_DATA_LENGTH: 2
      EVENT_DATA_LENGTH: 2
      NBR_HISTORY_ENTRIES: 50
      NBR_EVENT_ENTRIES: 20
  ST72:
    fields:
      STD_EVENTS_SUPPORTED: 1, 2, 3, 4, 10, 11, 14, 16, 18, 20, 21, 22, 23, 24, 25, 28, 29, 30, 31, 32, 33, 34, 35, 49, 50
  ST74:
    fields: {LIST_TYPE_FLAG: circular}
  ST76:
    fields: {LIST_TYPE_FLAG: circular}
