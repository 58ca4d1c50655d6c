# A new time-of-use rate, with a summer peak from 16:00 to 20:00. docs/reference/rollouts.md has every key.
format: 1
only: {ST1.ED_MODEL: [kV2, I210+C, SGM3000]}  # other meters are left alone

fields:
  ST6.TARIFF_ID: TOU27

calendar:
  days:  # from each time on, this tier
    summer: {"00:00": 0, "16:00": 2, "20:00": 0}
    flat: {"00:00": 0}
  seasons:
    - {from: Oct 1, weekdays: flat, saturdays: flat, sundays: flat, holidays: flat}
    - {from: Jun 1, weekdays: summer, saturdays: flat, sundays: flat, holidays: flat}
  holidays: [Jan 1, fourth Thursday of November]
