<?xml version="1.0" encoding="UTF-8"?>
<!-- Read an hour of load profile set 1. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <MeterReadingsRequestMessage
        xmlns="http://www.iec.ch/TC57/2011/MeterReadingsMessage"
        xmlns:m="http://www.iec.ch/TC57/2011/schema/message">
      <Header>
        <m:Verb>get</m:Verb>
        <m:Noun>MeterReadings</m:Noun>
        <m:CorrelationID>load-profile-1</m:CorrelationID>
      </Header>
      <Request>
        <m:StartTime>2027-01-04T22:00:00Z</m:StartTime>
        <m:EndTime>2027-01-04T23:00:00Z</m:EndTime>
        <m:Option><m:name>ReadingType</m:name><m:value>0.0.4.0.0.0.2.1.0.0.0</m:value></m:Option>
        <m:ID>0x00010000</m:ID>
      </Request>
    </MeterReadingsRequestMessage>
  </soap:Body>
</soap:Envelope>
