<?xml version="1.0" encoding="UTF-8"?>
<!-- Open relay 0. The result goes to the receiver. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <CreateEndDeviceControls
        xmlns="http://www.iec.ch/TC57/2011/EndDeviceControlsMessage"
        xmlns:m="http://www.iec.ch/TC57/2011/schema/message">
      <Header>
        <m:Verb>create</m:Verb>
        <m:Noun>EndDeviceControls</m:Noun>
        <m:CorrelationID>disconnect-1</m:CorrelationID>
      </Header>
      <Payload>
        <EndDeviceControls xmlns="http://iec.ch/TC57/2011/EndDeviceControls#">
          <EndDeviceControl>
            <!-- The schema demands an action for home devices. The head-end ignores it. -->
            <PanDisplay/>
            <EndDeviceControlType ref="3.31.6.68.0"/>
            <EndDevices><mRID>0x00010000</mRID></EndDevices>
          </EndDeviceControl>
        </EndDeviceControls>
      </Payload>
    </CreateEndDeviceControls>
  </soap:Body>
</soap:Envelope>
