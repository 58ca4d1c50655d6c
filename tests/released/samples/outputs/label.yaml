steps: [{write: ST5, offset: 0, text: LABEL}]
