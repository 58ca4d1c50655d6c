<?xml version="1.0" encoding="UTF-8"?>
<!-- Ask whether two meters have power. Each result goes to the receiver. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <InitiateOutageDetectionEventRequest xmlns="http://www.multispeak.org/Version_3.0">
      <meterNos><string>0000000000065536</string><string>0000000000065537</string></meterNos>
      <requestDate>2027-01-04T22:00:00Z</requestDate>
      <transactionID>power-1</transactionID>
      <expirationTime>0</expirationTime>
    </InitiateOutageDetectionEventRequest>
  </soap:Body>
</soap:Envelope>
