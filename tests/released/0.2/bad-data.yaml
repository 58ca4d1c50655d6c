metering: true
endpoints: [{meter: {profile: i210c}}]
