# Adds demands, self reads, a load profile and a time-of-use calendar.
format: 1
extends: energy.yaml
tables:
  ST21:
    fields:
      REG_FUNC1_FLAGS:
        SEASON_INFO_FIELD_FLAG: 1
        DATE_TIME_FIELD_FLAG: 1
        DEMAND_RESET_CTR_FLAG: 1
        CUM_DEMAND_FLAG: 1
        TIME_REMAINING_FLAG: 1
      REG_FUNC2_FLAGS: {SELF_READ_SEQ_NBR_FLAG: 1, DAILY_SELF_READ_FLAG: 1}
      NBR_SELF_READS: 4
      NBR_DEMANDS: 2
      NBR_COIN_VALUES: 1
      NBR_OCCUR: 1
      NBR_TIERS: 4
      NBR_PRESENT_DEMANDS: 1
      NBR_PRESENT_VALUES: 5
  ST22:
    fields: {DEMAND_SELECT: [4, 5], MIN_OR_MAX_FLAGS: [0, 1], COINCIDENT_SELECT: [6], COIN_DEMAND_ASSOC: [0]}
  ST24: {}
  ST25: {}
  ST26:
    fields: {LIST_TYPE_FLAG: circular}
  ST27:
    writable: true
    fields: {PRESENT_DEMAND_SELECT: [4], PRESENT_VALUE_SELECT: [0, 8, 9, 10, 11]}
  ST28: {live: true}
  ST51:
    fields:
      NBR_SEASONS: 4
      NBR_SPECIAL_SCHED: 1
      NBR_NON_RECURR_DATES: 2
      NBR_RECURR_DATES: 7
      NBR_TIER_SWITCHES: 10
      CALENDAR_TBL_SIZE: 73
  ST54:
    writable: true
    fields:
      RECURR_DATES:
        # Seasons 0 to 3, from winter.
        - {MONTH: 12, DAY: 1, CALENDAR_CTRL: 3}
        - {MONTH: 3, DAY: 1, CALENDAR_CTRL: 4}
        - {MONTH: 6, DAY: 1, CALENDAR_CTRL: 5}
        - {MONTH: 9, DAY: 1, CALENDAR_CTRL: 6}
        # Holidays.
        - {MONTH: 1, DAY: 1, OFFSET: Sunday to Monday, CALENDAR_CTRL: 19}
        - {MONTH: 11, DAY: 1, OFFSET: fourth weekday on or after, WEEKDAY: Thursday, CALENDAR_CTRL: 19}
        - {MONTH: 12, DAY: 25, OFFSET: Sunday to Monday, CALENDAR_CTRL: 19}
      # Tier 0 is off-peak, 1 shoulder and 2 peak. Day schedule 0 is a day off, 1 a workday, 2 one in summer.
      TIER_SWITCHES:
        - {DAY_SCH_NUM: 0, SWITCH_HOUR: 0, NEW_TIER: 0}
        - {DAY_SCH_NUM: 1, SWITCH_HOUR: 0, NEW_TIER: 0}
        - {DAY_SCH_NUM: 1, SWITCH_HOUR: 7, NEW_TIER: 1}
        - {DAY_SCH_NUM: 1, SWITCH_HOUR: 17, NEW_TIER: 2}
        - {DAY_SCH_NUM: 1, SWITCH_HOUR: 21, NEW_TIER: 0}
        - {DAY_SCH_NUM: 2, SWITCH_HOUR: 0, NEW_TIER: 0}
        - {DAY_SCH_NUM: 2, SWITCH_HOUR: 7, NEW_TIER: 1}
        - {DAY_SCH_NUM: 2, SWITCH_HOUR: 14, NEW_TIER: 2}
        - {DAY_SCH_NUM: 2, SWITCH_HOUR: 19, NEW_TIER: 1}
        - {DAY_SCH_NUM: 2, SWITCH_HOUR: 22, NEW_TIER: 0}
      DAILY_SCHEDULE_ID_MATRIX:
        - {WEEKDAY_SCHEDULE: 1}
        - {WEEKDAY_SCHEDULE: 1}
        - {WEEKDAY_SCHEDULE: 2}
        - {WEEKDAY_SCHEDULE: 1}
  ST55: {live: true}
  ST61:
    writable: true
    fields:
      LP_MEMORY_LEN: 65536
      LP_FLAGS: {BLK_END_READ_FLAG: 1, EXTENDED_INT_STATUS_FLAG: 1}
      INV_UINT16_FLAG: 1
      NBR_BLKS_SET1: 35
      NBR_BLK_INTS_SET1: 96
      NBR_CHNS_SET1: 2
      MAX_INT_TIME_SET1: 15
  ST62:
    writable: true
    fields:
      LP_SEL_SET1:
        - {END_RDG_FLAG: 1, LP_SOURCE_SELECT: 0, END_BLK_RDG_SOURCE_SELECT: 0}
        - {END_RDG_FLAG: 1, LP_SOURCE_SELECT: 1, END_BLK_RDG_SOURCE_SELECT: 1}
      INT_FMT_CDE1: UINT16
  ST63: {live: true}
  ST64: {live: true}
