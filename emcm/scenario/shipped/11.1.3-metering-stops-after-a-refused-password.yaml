name: 11.1.3 Metering stops after a refused password
# The invariant no_lockout counts the passwords on the line.
fleet:
  metering: true
  endpoints: [{meter: {profile: i210c}}]
steps:
  - wait: 20m
  - {fault: wrong_password, for: 1h}
  - wait: 2h
  - {request: billing, status: failed, says: password}
  - {expect_readings: energy_delivered, count: 1}
  - unlock: all
  - wait: 3h
  - {expect_readings: energy_delivered, count: 21}
