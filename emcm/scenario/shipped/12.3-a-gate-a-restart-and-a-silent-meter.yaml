name: 12.3 A gate, a restart of the controller and a silent meter
fleet:
  endpoints: [{group: near, count: 3}, {group: far, count: 1}]
steps:
  - {fault: controller, to: near, after: write 1}
  - {apply: {fields: {ST6.TARIFF_ID: TOU27}}, waves: [25%, 100%], gate: true, wave_timeout: 5m, read_timeout: 5m}
  - {expect_rollout: halted, meters: {done: 1, untouched: 3}}
  - {fault: jam, to: far, after: write 1, for: 1h}
  - rollout: resume
  - {expect_rollout: done, meters: {unknown: 1}, at_least: {done: 75%}}
  - heal: all
  - {wait: 10m}
  - rollout: check
  - {expect_rollout: done, meters: {done: 4}}
