radio: {time_delay: 0s}
endpoints:
  - meter:
      port: $PORT
      allow_writes: true
      protocol: c1218
      user_id: 2
      user: bench
      password_file: password.txt
      password_pad: space
      baud: 9600
      echo: false
      rts: true
      dtr: false
      full_reads: as-is
