steps:
  - send: label.yaml
  - expect: AUDIT_FAILURE
