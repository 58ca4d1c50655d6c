<?xml version="1.0" encoding="UTF-8"?>
<!-- Read an hour of forward kWh intervals, in the standard's own form of a get. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <RequestMessage xmlns="http://www.iec.ch/TC57/2011/schema/message">
      <Header>
        <Verb>get</Verb>
        <Noun>MeterReadings</Noun>
        <CorrelationID>get-load-profile-1</CorrelationID>
      </Header>
      <Request>
        <GetMeterReadings xmlns="http://iec.ch/TC57/2011/GetMeterReadings#">
          <EndDevice><mRID>0x00010000</mRID></EndDevice>
          <ReadingType><Names><name>2.0.4.1.0.12.0.0.0.3.72</name></Names></ReadingType>
          <TimeSchedule>
            <scheduleInterval><end>2027-01-04T23:00:00Z</end><start>2027-01-04T22:00:00Z</start></scheduleInterval>
          </TimeSchedule>
        </GetMeterReadings>
      </Request>
    </RequestMessage>
  </soap:Body>
</soap:Envelope>
