name: 12.1 A rate change on a mixed fleet, and back
fleet:
  radio: {loss: 10%}
  endpoints:
    - {group: town, count: 2, meter: {profile: kv2c}}
    - {group: hills, count: 1, meter: {profile: kv2c, byte_order: big}}
    - {group: plain, count: 1, meter: {profile: i210}}
steps:
  - {set_table: ST6, to: hills, offset: 170, text: OLD}
  - plan: &rate
      only: {ST1.ED_MODEL: kV2}
      fields: {ST6.TARIFF_ID: TOU27}
      calendar:
        days: {peak: {"00:00": 0, "16:00": 2, "20:00": 0}}
        seasons: [{weekdays: peak, weekends: peak}]
  - {expect_rollout: done, meters: {to_change: 3, left_alone: 1}}
  - {apply: *rate, as: first}
  - {expect_rollout: done, meters: {done: 3, left_alone: 1}}
  - {expect_table: ST6, to: "town,hills", offset: 170, text: TOU27}
  # A second apply writes nothing.
  - apply: *rate
  - {expect_rollout: done, meters: {up_to_date: 3, left_alone: 1}}
  - {rollback: all, of: first}
  - {expect_rollout: done, meters: {done: 3, left_alone: 1}}
  - {expect_table: ST6, to: hills, offset: 170, text: "OLD  "}
  - {expect_table: ST6, to: town, offset: 170, text: "     "}
