# A target of format 1, with every key.
format: 1
layouts: [kv2c]
only: {ST1.ED_MODEL: [kV2, GENERIC]}
fields:
  ST6.TARIFF_ID: TOU27
  MT111.MONITORING_ENABLED: 0
calendar:
  days:
    summer: {"00:00": 0, "16:00": 2, "20:00": 0}
    flat: {"00:00": 0}
  seasons:
    - {from: Oct 1, weekdays: flat, saturdays: flat, sundays: flat, holidays: flat}
    - {from: Jun 1, weekdays: summer, saturdays: flat, sundays: flat, holidays: flat}
  holidays: [Jan 1, fourth Thursday of November]
like: {profile: kv2c, tables: [ST13]}
before: [{call: MP84}]
after: [{call: SP2}]
