# A head-end to develop an MDMS against. docs/reference/mdms.md shows how to use it.
start: 2027-01-04T22:00:00Z
metering: true
mdms:
  listen: 127.0.0.1:8080
  deliver_to: http://127.0.0.1:8081/
endpoints:
  - group: homes
    count: 10
    meter: {profile: sgm3000}
