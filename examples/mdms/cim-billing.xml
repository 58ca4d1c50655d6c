<?xml version="1.0" encoding="UTF-8"?>
<!-- Read every register of two meters: one by endpoint id, one by serial. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <MeterReadingsRequestMessage
        xmlns="http://www.iec.ch/TC57/2011/MeterReadingsMessage"
        xmlns:m="http://www.iec.ch/TC57/2011/schema/message">
      <Header>
        <m:Verb>get</m:Verb>
        <m:Noun>MeterReadings</m:Noun>
        <m:CorrelationID>billing-1</m:CorrelationID>
      </Header>
      <Request>
        <m:ID>0x00010000</m:ID>
        <m:ID>0000000000065537</m:ID>
      </Request>
    </MeterReadingsRequestMessage>
  </soap:Body>
</soap:Envelope>
