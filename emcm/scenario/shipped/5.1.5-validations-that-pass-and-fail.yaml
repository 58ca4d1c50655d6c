name: 5.1.5 Validations that pass and fail
fleet:
  endpoints:
    - {group: little, meter: {profile: generic}}
    - {group: big, meter: {profile: big-endian-meter.yml}}
steps:
  # Both meters hold the same values, each in its own byte order:
  # the text "AB" at offset 0, the number 0x1234 at 2, 0x0a0b0c0d at 4, and 0x0102030405060708 at 8.
  - {set_table: ST5, to: little, hex: &little 4142 3412 0d0c0b0a 0807060504030201}
  - {set_table: ST5, to: big, hex: &big 4142 1234 0a0b0c0d 0102030405060708}
  - {set_table: MT200, to: little, hex: *little}
  - {set_table: MT200, to: big, hex: *big}
  # And for full reads, which start at offset 0.
  - {set_table: ST6, to: little, hex: 34 12}
  - {set_table: ST6, to: big, hex: 12 34}

  # Partial reads of a standard table.
  - send:
      steps:
        - {verify: ST5, offset: 0, text: AB}
        - {verify: ST5, offset: 2, length: 2, number: 0x1234}
        - {verify: ST5, offset: 4, length: 4, number: 0x0a0b0c0d}
        - {verify: ST5, offset: 8, length: 8, number: 0x0102030405060708}
        - {verify: ST5, offset: 2, length: 2, min: 0x1234, max: 0x1234}
        - {verify: ST5, offset: 1, mask: 0x0f, value: 0x02}
  - {expect: SUCCESS, operations: [0, 1, 2, 3, 4, 5]}
  - send: {steps: [{verify: ST5, offset: 0, text: AC}]}
  - {expect: AUDIT_FAILURE, results: [{operation: 0, text: AB}]}
  - send: {steps: [{verify: ST5, offset: 2, length: 2, number: 0x3412}]}
  - {expect: AUDIT_FAILURE, results: [{operation: 0, size: 2, as_in_meter: true}]}
  - send: {steps: [{verify: ST5, offset: 2, length: 2, min: 0x1235, max: 0xffff}]}
  - expect: AUDIT_FAILURE
  - send: {steps: [{verify: ST5, offset: 1, mask: 0x0f, value: 0x03}]}
  - expect: AUDIT_FAILURE

  # Partial reads of a manufacturer table.
  - send:
      steps:
        - {verify: MT200, offset: 1, text: B}
        - {verify: MT200, offset: 4, length: 4, number: 0x0a0b0c0d}
        - {verify: MT200, offset: 4, length: 4, min: 0x0a0b0c00, max: 0x0a0b0cff}
        - {verify: MT200, offset: 0, mask: 0xf0, value: 0x40}
  - {expect: SUCCESS, operations: [0, 1, 2, 3]}
  - send: {steps: [{verify: MT200, offset: 1, text: b}]}
  - expect: AUDIT_FAILURE
  - send: {steps: [{verify: MT200, offset: 4, length: 4, number: 0x0d0c0b0a}]}
  - expect: AUDIT_FAILURE
  - send: {steps: [{verify: MT200, offset: 4, length: 4, min: 0, max: 0x0a0b0c0c}]}
  - expect: AUDIT_FAILURE
  - send: {steps: [{verify: MT200, offset: 0, mask: 0xf0, value: 0x50}]}
  - expect: AUDIT_FAILURE

  # Full reads of a standard table.
  - send:
      steps:
        - {verify: ST5, text: AB}
        - {verify: ST6, length: 2, number: 0x1234}
        - {verify: ST6, length: 2, min: 0x1200, max: 0x12ff}
        - {verify: ST5, mask: 0x41, value: 0x41}
  - {expect: SUCCESS, operations: [0, 1, 2, 3]}
  - send: {steps: [{verify: ST5, text: BB}]}
  - expect: AUDIT_FAILURE
  - send: {steps: [{verify: ST6, length: 2, number: 0x3412}]}
  - expect: AUDIT_FAILURE
  - send: {steps: [{verify: ST6, length: 2, min: 0x3400, max: 0x34ff}]}
  - expect: AUDIT_FAILURE
  - send: {steps: [{verify: ST5, mask: 0x41, value: 0x40}]}
  - expect: AUDIT_FAILURE

  # Full reads of a manufacturer table, as compatibility reads.
  - {set_table: MT200, to: little, hex: 21 56 21 21}
  - {set_table: MT200, to: big, hex: 21 21 56 21}
  - send:
      steps:
        - {require: MT200, text: "!"}
        - {require: MT200, length: 4, number: 0x21215621}
        - {require: MT200, length: 4, min: 0x21215600}
        - {require: MT200, mask: 0xfe, value: 0x20}
  - {expect: SUCCESS, operations: [0, 1, 2, 3]}
  - send: {steps: [{require: MT200, text: "?"}]}
  - {expect: COMPATIBILITY_FAILURE, results: [{operation: 0, text: "!"}]}
  - send: {steps: [{require: MT200, length: 4, number: 0x21562121}]}
  - expect: COMPATIBILITY_FAILURE
  - send: {steps: [{require: MT200, length: 4, min: 0x21215622}]}
  - expect: COMPATIBILITY_FAILURE
  - send: {steps: [{require: MT200, mask: 0xfe, value: 0x22}]}
  - expect: COMPATIBILITY_FAILURE

  # `not` turns each kind round.
  - send:
      steps:
        - {verify: ST5, offset: 0, text: AC, not: true}
        - {verify: ST5, offset: 2, length: 2, number: 0x3412, not: true}
        - {verify: ST5, offset: 2, length: 2, min: 0x1235, max: 0xffff, not: true}
        - {verify: ST5, offset: 1, mask: 0x0f, value: 0x03, not: true}
  - {expect: SUCCESS, operations: [0, 1, 2, 3]}
  - send: {steps: [{verify: ST5, offset: 0, text: AB, not: true}]}
  - expect: AUDIT_FAILURE
  - send: {steps: [{verify: ST5, offset: 2, length: 2, number: 0x1234, not: true}]}
  - expect: AUDIT_FAILURE
  - send: {steps: [{verify: ST5, offset: 2, length: 2, min: 0x1200, max: 0x12ff, not: true}]}
  - expect: AUDIT_FAILURE
  - send: {steps: [{verify: ST5, offset: 1, mask: 0x0f, value: 0x02, not: true}]}
  - expect: AUDIT_FAILURE
