"""The Common Information Model (CIM) for metering, IEC 61968-9, as the head end speaks it at `/cim`.

A CIM message has a Header with a verb and a noun, like `get` and `MeterReadings`, and a Payload that holds
the noun's objects. Dotted codes, like `3.31.6.68`, name each type of reading, control and event.

| For                                                    | Read                                     |
| ------------------------------------------------------ | ---------------------------------------- |
| Taking a call, and making its Reply                    | `service`                                |
| What a get or a control asks, and of which meters      | `get_request`, `requests`, `meter_names` |
| Which readings a reading type stands for               | `reading_types`                          |
| Answering a get from the controller's own readings     | `stored_get`                             |
| Encoding readings, events and results                  | `messages`                               |
| The Header, Reply and Payload around them              | `builder`                                |
"""
