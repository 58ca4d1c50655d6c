# It expires before it starts.
start: 2028-01-04T00:00:00Z
expiry: 2028-01-03T00:00:00Z
steps: [{read: ST1}]
