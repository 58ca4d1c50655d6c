"""The interfaces through which a meter data management system (MDMS) uses a fleet.

An MDMS is the utility's system that takes in readings and events, and asks for commands such as a
disconnection. It reaches the meters through a *head end*, and this package makes a live fleet's controller
one. It speaks SOAP in two standards, which the code calls *dialects*:

- `cim/`: the Common Information Model (CIM) for metering, IEC 61968-9, at `/cim`.
- `multispeak/`: MultiSpeak 3.0, the standard of North America's electric cooperatives, at `/multispeak`.

**A request's way.**

1. `http` checks the HTTP request and its credentials, and `soap` opens the envelope.
2. The dialect's `service` refuses what it does not understand (`allowed_content`), finds the meters by id or
   by serial (`backend`), and makes the controller's protobuf request.
3. `dispatcher` hands that to the controller. Either the caller waits, and the answer goes in the HTTP
   response; or the request is stored (`requests`) and acknowledged, and each meter's result follows.
4. The dialect's `messages` encodes a result that follows, and `dispatcher` puts it in the `outbox`, on disk.
5. `outbox_publisher` delivers it, again and again until `posting` finds that the MDMS has accepted it.

The readings and events that endpoints report by themselves join at step 4, and so do the stored ones that
`replay` publishes again. `dropping` takes out a message that will never be accepted.

**The rest.** `service` puts the parts together, and `settings` reads the `mdms` key of the fleet file.
`codes` and `mapping_file` say which CIM code stands for what. `contracts` has the WSDLs to serve.
`stored` has the SQL tables. `receiver` stands
in for an MDMS. `reading_formats` and `green_button` write readings to files, and use none of the above.

docs/reference/mdms.md is the user's view.
"""
