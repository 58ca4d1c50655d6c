# The modes of `kv2c` and `i210c`. Outside `tou` there is no calendar, and one tier for the price signal.
format: 1
extends: tou.yaml
mode: tou
modes:
  tou:
    tables:
      MT0: {hex: 02}
  demand-lp:
    price_tier: 0
    tables: &no_calendar
      MT0: {hex: 01}
      ST21: {fields: {NBR_TIERS: 1, SEASON_INFO_FIELD_FLAG: 0}}
      ST24: {absent: true}
      ST51:
        fields: {CALENDAR_FUNC: 0, NBR_NON_RECURR_DATES: 0, NBR_RECURR_DATES: 0, NBR_TIER_SWITCHES: 0, CALENDAR_TBL_SIZE: 0}
      ST54: {absent: true}
  demand:
    time_format: 0
    price_tier: 0
    tables:
      <<: *no_calendar
      MT0: {hex: 00}
      ST21:
        fields:
          NBR_TIERS: 1
          SEASON_INFO_FIELD_FLAG: 0
          DATE_TIME_FIELD_FLAG: 0
          TIME_REMAINING_FLAG: 0
          DAILY_SELF_READ_FLAG: 0
      ST71: {fields: {HIST_DATE_TIME_FLAG: 0}}
