name: 10.3.5 A season and a price signal end, across a reboot
fleet:
  metering: true
  endpoints: [{meter: {profile: sgm3000}}]
steps:
  - wait: 1m
  - {request: season, season: 2, start: 10m, end: 1h, status: scheduled}
  - {request: price_signal, on: true, end: 1h, status: ok}
  - wait: 9m
  - {expect_field: ST55.SEASON, value: 0}
  - wait: 11m
  - {expect_field: ST55.SEASON, value: 2}
  - {expect_field: MT1.PRICE_SIGNAL, value: 1}
  - {fault: power_cut, for: 50m}
  - wait: 1h
  - {expect_field: ST55.SEASON, value: 0}
  - {expect_field: MT1.PRICE_SIGNAL, value: 0}
