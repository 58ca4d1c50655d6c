name: 5.1.5 Validations that pass and fail
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - send:
      steps:
        - {verify: ST1, offset: 14, length: 1, hex: '01'}
        - {verify: ST1, offset: 14, length: 1, number: 1}
        - {verify: ST1, offset: 14, length: 1, min: 1, max: 3}
        - {verify: ST1, offset: 14, length: 1, mask: 0x03, value: 0x01}
        - {verify: MT201, offset: 0, length: 1, hex: '01'}
        - {verify: MT201, offset: 0, length: 1, number: 1}
        - {verify: MT201, offset: 0, length: 1, min: 1, max: 3}
        - {verify: MT201, offset: 0, length: 1, mask: 0x03, value: 0x01}
        - {verify: MT201, hex: '0102030405060708'}
        - {verify: ST5, text: '                    '}
        - {verify: ST1, offset: 14, length: 1, number: 2, not: true}
  - expect: SUCCESS
  - send:
      steps:
        - {verify: ST1, offset: 14, length: 1, hex: '02'}
  - expect: AUDIT_FAILURE
    results:
      - {operation: 0, hex: '01'}
  - send:
      steps:
        - {verify: MT201, offset: 0, length: 1, number: 2}
  - expect: AUDIT_FAILURE
    results:
      - {operation: 0, hex: '01'}
  - send:
      steps:
        - {verify: ST1, offset: 14, length: 1, min: 2, max: 3}
  - expect: AUDIT_FAILURE
    results:
      - {operation: 0, hex: '01'}
  - send:
      steps:
        - {verify: MT201, offset: 0, length: 1, mask: 0x03, value: 0x02}
  - expect: AUDIT_FAILURE
    results:
      - {operation: 0, hex: '01'}
  - send:
      steps:
        - {require: MT201, hex: '01 02 03 04 05 06 07 09'}
  - expect: COMPATIBILITY_FAILURE
