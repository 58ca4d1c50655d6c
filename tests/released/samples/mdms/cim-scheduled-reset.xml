<?xml version="1.0" encoding="UTF-8"?>
<!-- Reset the demands at 22:50, which is after the state is saved. -->
<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <soap:Body>
    <CreateEndDeviceControls
        xmlns="http://www.iec.ch/TC57/2011/EndDeviceControlsMessage"
        xmlns:m="http://www.iec.ch/TC57/2011/schema/message">
      <Header>
        <m:Verb>create</m:Verb>
        <m:Noun>EndDeviceControls</m:Noun>
        <m:CorrelationID>demand-reset-1</m:CorrelationID>
      </Header>
      <Payload>
        <EndDeviceControls xmlns="http://iec.ch/TC57/2011/EndDeviceControls#">
          <EndDeviceControl>
            <!-- The schema demands an action for home devices. The head-end ignores it. -->
            <PanDisplay/>
            <EndDeviceControlType ref="3.8.6.61"/>
            <EndDevices><mRID>0x00010001</mRID></EndDevices>
            <primaryDeviceTiming><interval><start>2027-01-04T22:50:00Z</start></interval></primaryDeviceTiming>
          </EndDeviceControl>
        </EndDeviceControls>
      </Payload>
    </CreateEndDeviceControls>
  </soap:Body>
</soap:Envelope>
