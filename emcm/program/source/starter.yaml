# A program is a checklist that each endpoint works through on its meter. The first failure stops it.
# Check yours with `fleetctl program check`, and try it with `fleetctl run`.
format: 1
guard: true             # if steps name fields, stop on a meter whose layout is not the profile's
retries: 1              # one more attempt after a failure
retry_delay: 15s
# start: 2027-01-04T22:00:00Z
# expiry: 2027-01-05T04:00:00Z

steps:
  # `require` stops before anything is written to a meter that is not the one you meant:
  # - require: ST1
  #   offset: 4
  #   text: "GENERIC "  # or hex:, number:, min: and max:, mask: and value:

  # `read` puts a table in the response. ST1 names the meter's maker, model and firmware.
  - read: ST1

  # With no `offset`, a write replaces the whole table. Spaces inside the quotes are bytes too.
  - write: ST5
    length: 20          # optional: refuses data of any other size
    text: "HELLO FROM EMCM     "

  # `verify` reads it back. If it differs, the attempt fails and is retried.
  - verify: ST5
    text: "HELLO FROM EMCM     "

  # The other verbs:
  # - set_bits: MT67    # changes only the bits under the mask
  #   offset: 20
  #   mask: 0x30
  #   value: 0x10
  # - call: SP7         # a procedure; parameters go in hex:
  # - wait: 500ms
  # - set_time
