<?xml version="1.0" encoding="UTF-8"?>
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <GetMethods xmlns="http://www.multispeak.org/Version_3.0"/>
  </soap:Body>
</soap:Envelope>
