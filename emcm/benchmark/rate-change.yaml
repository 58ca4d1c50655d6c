# The target of the rollout figures: a new tariff and its calendar.
fields:
  ST6.TARIFF_ID: TOU27
calendar:
  days:
    summer: {"00:00": 0, "16:00": 2, "20:00": 0}
    flat: {"00:00": 0}
  seasons:
    - {from: Oct 1, weekdays: flat, saturdays: flat, sundays: flat, holidays: flat}
    - {from: Jun 1, weekdays: summer, saturdays: flat, sundays: flat, holidays: flat}
  holidays: [Jan 1, fourth Thursday of November]
