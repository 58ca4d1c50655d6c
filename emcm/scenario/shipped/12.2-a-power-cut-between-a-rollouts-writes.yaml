name: 12.2 A power cut between a rollout's writes
fleet:
  endpoints: [{group: long, count: 1}, {group: short, count: 1}]
steps:
  - {fault: power, to: long, after: write 1, for: 10m}
  - {fault: power, to: short, after: write 1, for: 1m}
  - apply: &change
      fields: {ST6.OWNER_NAME: North Power, ST6.TARIFF_ID: TOU27}
    expire_in: 5m
  # A retry repairs one meter. The other's power is back only after the expiry.
  - {expect_rollout: done, to: short, meters: {done: 1}}
  - {expect_rollout: done, to: long, meters: {partial: 1}}
  # Applying it again finishes that one.
  - apply: *change
  - {expect_rollout: done, meters: {done: 1, up_to_date: 1}}
