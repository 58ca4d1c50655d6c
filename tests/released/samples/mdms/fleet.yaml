start: 2027-01-04T22:00:00Z
metering: true
mdms: {listen: "127.0.0.1:0", deliver_to: "$RECEIVER"}
endpoints:
  - {count: 2, meter: {profile: sgm3000}, order: {billing_filter: [energy_delivered, max_demand_delivered]}}
