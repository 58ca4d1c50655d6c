start: 2028-01-04T00:00:00Z
steps: [{read: ST1}]
