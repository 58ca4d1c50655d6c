endpoints: [{count: 1}]
