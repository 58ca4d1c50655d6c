<?xml version="1.0" encoding="UTF-8"?>
<!-- Read power quality. The reply goes to the receiver. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <MeterReadingsRequestMessage
        xmlns="http://www.iec.ch/TC57/2011/MeterReadingsMessage"
        xmlns:m="http://www.iec.ch/TC57/2011/schema/message">
      <Header>
        <m:Verb>get</m:Verb>
        <m:Noun>MeterReadings</m:Noun>
        <m:AsyncReplyFlag>true</m:AsyncReplyFlag>
        <m:CorrelationID>power-quality-1</m:CorrelationID>
      </Header>
      <Request>
        <m:Option><m:name>ReadingType</m:name><m:value>12.0.0.0.2.19.0.0.0.0.0</m:value></m:Option>
        <m:ID>0x00010000</m:ID>
      </Request>
    </MeterReadingsRequestMessage>
  </soap:Body>
</soap:Envelope>
