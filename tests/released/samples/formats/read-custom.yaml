steps: [{read: ST0}, {read: ST1}, {read: ST5}, {read: MT9}, {call: MP9, hex: 0000}, {read: MT300}]
