name: 12.4 A rollback leaves a swapped meter, and a changed one, alone
fleet:
  endpoints: [{group: swapped, count: 1}, {group: changed, count: 1}, {group: same, count: 1}]
steps:
  - {set_table: ST6, offset: 170, text: OLD}
  - apply: {fields: {ST6.TARIFF_ID: TOU27}}
  - {expect_rollout: done, meters: {done: 3}}
  # The new meter comes with the new tariff, so only its serial number tells it apart.
  - {fault: meter_swap, to: swapped}
  - {wait: 2m}
  - {set_table: ST6, to: swapped, offset: 170, text: TOU27}
  - {set_table: ST6, to: changed, offset: 170, text: OTHER}
  - rollback: all
  - {expect_rollout: done, meters: {done: 1, blocked: 2}}
  - {expect_table: ST6, to: swapped, offset: 170, text: TOU27}
  - {expect_table: ST6, to: changed, offset: 170, text: OTHER}
  - {expect_table: ST6, to: same, offset: 170, text: "OLD  "}
