<?xml version="1.0" encoding="UTF-8"?>
<!-- Fetch all of a group's intervals since a time from the head end's store. No meter is asked. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <RequestMessage xmlns="http://www.iec.ch/TC57/2011/schema/message">
      <Header>
        <Verb>get</Verb>
        <Noun>MeterReadings</Noun>
        <CorrelationID>get-stored-1</CorrelationID>
      </Header>
      <Request>
        <Option><name>Source</name><value>stored</value></Option>
        <GetMeterReadings xmlns="http://iec.ch/TC57/2011/GetMeterReadings#">
          <EndDeviceGroup><Names><name>homes</name></Names></EndDeviceGroup>
          <TimeSchedule><scheduleInterval><start>2027-01-01T00:00:00Z</start></scheduleInterval></TimeSchedule>
        </GetMeterReadings>
      </Request>
    </RequestMessage>
  </soap:Body>
</soap:Envelope>
