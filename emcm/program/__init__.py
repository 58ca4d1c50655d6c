"""Program sequences: what they are, how they are read from files, and how they run on a meter.

A program sequence, or program, is an ordered list of operations on a meter's C12.19 tables: read, write, set
bits, call a procedure, set the time, wait. It also has a start time, an expiry and a number of retries.

    retries: 1
    steps:
      - {require: ST1, offset: 4, text: GENERIC}    # a compatibility read: on another model, end here
      - {write: MT200, offset: 0, hex: "07"}
      - {verify: MT200, offset: 0, hex: "07"}       # an audit read: if it differs, the attempt fails

Encoded as a `C1219Req` it is a request, and an endpoint's answer to it is a response. One run through the
operations is an attempt. Nothing is rolled back, so a failure can leave a meter half programmed.
`endpoint/programs.py` opens with the life of a program on an endpoint.

From a file to a plan:

- `source` reads and writes the four file forms, and checks a program before it is sent.
- `plan` decodes a request. `rules` turns each of its operations into one of the `steps`, and `validation`
  holds what a compatibility or audit read must find. `batches` encodes the simplest steps in advance.
- `named_fields` and `misfit` check that a field which was given by name has the same place in each meter.

Running it:

- `executor` runs one attempt, `history` carries what it found to the next, and `results` builds the response.
  `actions` is what each kind of step does on the meter.
- `schedule` decides when attempts start, and when a program expires.
- `repeating` knows the procedures that a retry must not run a second time.
- `direct` runs a program on one meter with no endpoint, and `backup` saves a program that undoes its writes.

Showing it:

- `describe` lists requests and responses, and `failure` explains a response that is not a success.
- `findings` shows what a failed check found, and `field_values` reads named fields out of a response.
- `masking` keeps passwords and keys out of what is shown.
"""
