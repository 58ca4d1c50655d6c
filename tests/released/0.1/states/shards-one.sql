BEGIN TRANSACTION;
CREATE TABLE campaigns (
            id INTEGER PRIMARY KEY, name TEXT NOT NULL, state TEXT NOT NULL, started_us INTEGER NOT NULL,
            ended_us INTEGER, wave INTEGER NOT NULL, halt_on REAL, downlink_fragments INTEGER NOT NULL,
            uplink_fragments INTEGER NOT NULL);
CREATE TABLE conditions (
            endpoint INTEGER, name TEXT, since_us INTEGER NOT NULL, PRIMARY KEY (endpoint, name)
        ) WITHOUT ROWID;
CREATE TABLE controller_epochs (endpoint INTEGER PRIMARY KEY, epoch INTEGER NOT NULL);
CREATE TABLE controller_fragments (
                owner INTEGER, stream INTEGER, number INTEGER, position INTEGER, body BLOB NOT NULL,
                PRIMARY KEY (owner, stream, number, position));
CREATE TABLE controller_receivers (
                endpoint INTEGER, stream INTEGER, number INTEGER NOT NULL, mark INTEGER NOT NULL,
                total INTEGER NOT NULL, standing INTEGER NOT NULL, held BLOB NOT NULL,
                PRIMARY KEY (endpoint, stream)) WITHOUT ROWID;
CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL);
CREATE TABLE data_orders (id INTEGER PRIMARY KEY, config BLOB NOT NULL, content BLOB NOT NULL);
CREATE TABLE endpoint_answers (
            endpoint INTEGER, serial INTEGER, stream INTEGER NOT NULL, tag INTEGER NOT NULL,
            corr_id INTEGER NOT NULL, message BLOB NOT NULL, PRIMARY KEY (endpoint, serial));
INSERT INTO "endpoint_answers" VALUES(65536,1,10,1,1,X'1902C9F3286E080110ECD1C9AC062002A80101B001ECD1C9AC06B80100');
INSERT INTO "endpoint_answers" VALUES(65538,1,10,1,1,X'1902C9F3286E080110ECD1C9AC062002A80101B001ECD1C9AC06B80100');
CREATE TABLE endpoint_epochs (endpoint INTEGER PRIMARY KEY, epoch INTEGER NOT NULL);
CREATE TABLE endpoint_fragments (
                owner INTEGER, stream INTEGER, number INTEGER, position INTEGER, body BLOB NOT NULL,
                PRIMARY KEY (owner, stream, number, position));
INSERT INTO "endpoint_fragments" VALUES(-1,10,3,0,X'1901247389910803A201180801100220012805300038004005AA01072A054649525354A201ED010802200128063000380072E00141206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E20A201ED010802200128063000380072E00141206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E6720726571756573742E2041206C6F6E');
CREATE TABLE endpoint_letters (
            endpoint INTEGER, serial INTEGER, stream INTEGER NOT NULL, payload BLOB NOT NULL,
            PRIMARY KEY (endpoint, serial)) WITHOUT ROWID
        ;
CREATE TABLE endpoint_memory (
            endpoint INTEGER, name TEXT, content BLOB NOT NULL, PRIMARY KEY (endpoint, name)) WITHOUT ROWID;
CREATE TABLE endpoint_outboxes (
            endpoint INTEGER PRIMARY KEY, last_number INTEGER NOT NULL, sending INTEGER NOT NULL,
            delivered INTEGER NOT NULL);
INSERT INTO "endpoint_outboxes" VALUES(65536,1,0,1);
INSERT INTO "endpoint_outboxes" VALUES(65538,1,0,1);
CREATE TABLE endpoint_payloads (digest BLOB PRIMARY KEY, content BLOB NOT NULL);
INSERT INTO "endpoint_payloads" VALUES(X'2271DBD0A2E78A797A0A14641D3F3456',X'1901AFA257C40801A201110802200128053000380072054649525354');
INSERT INTO "endpoint_payloads" VALUES(X'1EE99C43A471937F007B804288D003E5',X'1901CA95D95808021580645A66A201180801100220012805300038004005AA01072A054649525354A201150802200128053000380072095343484544554C4544');
CREATE TABLE endpoint_receivers (
                endpoint INTEGER, stream INTEGER, number INTEGER NOT NULL, mark INTEGER NOT NULL,
                total INTEGER NOT NULL, standing INTEGER NOT NULL, held BLOB NOT NULL,
                PRIMARY KEY (endpoint, stream)) WITHOUT ROWID;
INSERT INTO "endpoint_receivers" VALUES(65536,10,2,0,1,3,X'');
INSERT INTO "endpoint_receivers" VALUES(65538,10,3,0,9,0,X'01');
CREATE TABLE endpoint_requests (
            endpoint INTEGER PRIMARY KEY, tag INTEGER NOT NULL, digest BLOB NOT NULL, phase TEXT NOT NULL,
            attempts INTEGER NOT NULL, compatible INTEGER NOT NULL, started_us INTEGER,
            earliest_us INTEGER NOT NULL, results BLOB NOT NULL);
INSERT INTO "endpoint_requests" VALUES(65536,2,X'1EE99C43A471937F007B804288D003E5','waiting',0,0,NULL,0,X'');
INSERT INTO "endpoint_requests" VALUES(65538,1,X'2271DBD0A2E78A797A0A14641D3F3456','ended',1,0,1704093932531496,0,X'');
CREATE TABLE events (
            received_us INTEGER, endpoint INTEGER, number INTEGER, time_us INTEGER NOT NULL,
            name TEXT NOT NULL, state TEXT, detail TEXT NOT NULL,
            PRIMARY KEY (received_us, endpoint, number)) WITHOUT ROWID;
CREATE TABLE firmware_images (number INTEGER PRIMARY KEY, message BLOB NOT NULL);
CREATE TABLE firmware_members (endpoint INTEGER PRIMARY KEY, number INTEGER NOT NULL);
CREATE TABLE fleet_facts (name TEXT PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO "fleet_facts" VALUES('timezone','"UTC"');
INSERT INTO "fleet_facts" VALUES('metering','false');
INSERT INTO "fleet_facts" VALUES('endpoints_per_access_point','1');
INSERT INTO "fleet_facts" VALUES('uplink_bps','null');
INSERT INTO "fleet_facts" VALUES('downlink_bps','1000');
INSERT INTO "fleet_facts" VALUES('real_meters','[]');
CREATE TABLE fleet_time (id INTEGER PRIMARY KEY, now_us INTEGER NOT NULL);
INSERT INTO "fleet_time" VALUES(0,1704093938323677);
CREATE TABLE g3_cycles (id INTEGER PRIMARY KEY, count INTEGER NOT NULL, total_us INTEGER NOT NULL);
CREATE TABLE g3_meters (endpoint INTEGER PRIMARY KEY, installed_s INTEGER NOT NULL);
CREATE TABLE g3_nodes (
            endpoint INTEGER PRIMARY KEY, short INTEGER NOT NULL, joins INTEGER NOT NULL,
            polls INTEGER NOT NULL, successes INTEGER NOT NULL, total_us INTEGER NOT NULL,
            polled_us INTEGER NOT NULL, last_row_s INTEGER NOT NULL, last_error TEXT NOT NULL,
            digest BLOB NOT NULL, object_us TEXT NOT NULL);
CREATE TABLE g3_outages (
            endpoint INTEGER, start_s INTEGER, end_s INTEGER NOT NULL, lost_delivered INTEGER NOT NULL,
            lost_received INTEGER NOT NULL, PRIMARY KEY (endpoint, start_s)) WITHOUT ROWID;
CREATE TABLE g3_reports (name TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE imported_groups (name TEXT PRIMARY KEY, parent TEXT NOT NULL, members BLOB NOT NULL);
CREATE TABLE inventory (device INTEGER PRIMARY KEY, serial TEXT, meter_type TEXT NOT NULL);
CREATE TABLE mdms_outbox (
            dialect TEXT, number INTEGER, endpoint INTEGER NOT NULL, queued_us INTEGER NOT NULL,
            action TEXT NOT NULL, envelope BLOB NOT NULL, PRIMARY KEY (dialect, number));
CREATE TABLE mdms_promises (
            request INTEGER, endpoint INTEGER, stage TEXT NOT NULL, errand TEXT NOT NULL,
            PRIMARY KEY (request, endpoint)) WITHOUT ROWID
        ;
CREATE TABLE members (
            campaign INTEGER, endpoint INTEGER, wave INTEGER NOT NULL, number INTEGER NOT NULL,
            state TEXT NOT NULL, abort INTEGER NOT NULL, held INTEGER NOT NULL, silent_at_us INTEGER,
            outcome TEXT, ended_us INTEGER, digest BLOB NOT NULL, PRIMARY KEY (campaign, endpoint)
        ) WITHOUT ROWID;
CREATE TABLE meter_configs (hash BLOB PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE meter_records (endpoint INTEGER PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE meter_tables (
            serial INTEGER, number INTEGER, content BLOB NOT NULL, PRIMARY KEY (serial, number)
        ) WITHOUT ROWID;
INSERT INTO "meter_tables" VALUES(65536,5,X'4649525354202020202020202020202020202020');
INSERT INTO "meter_tables" VALUES(65538,5,X'4649525354202020202020202020202020202020');
CREATE TABLE named_configs (name TEXT PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE programs (campaign INTEGER PRIMARY KEY, message BLOB NOT NULL);
CREATE TABLE raw_readings (
            day INTEGER, endpoint INTEGER, time_s INTEGER, series INTEGER, order_id INTEGER NOT NULL,
            content BLOB NOT NULL, PRIMARY KEY (day, endpoint, time_s, series)) WITHOUT ROWID;
CREATE TABLE responses (
            campaign INTEGER, endpoint INTEGER, message BLOB NOT NULL, PRIMARY KEY (campaign, endpoint));
CREATE TABLE roster (endpoint INTEGER PRIMARY KEY, name TEXT NOT NULL, meter TEXT NOT NULL);
INSERT INTO "roster" VALUES(65536,'scheduled','kv2c');
INSERT INTO "roster" VALUES(65538,'downloading','generic');
CREATE TABLE scaled_readings (
            day INTEGER, endpoint INTEGER, time_us INTEGER, kind TEXT, quantity TEXT, tier INTEGER,
            meter_serial TEXT NOT NULL, value TEXT NOT NULL, unit TEXT NOT NULL, quality TEXT NOT NULL,
            duration_s INTEGER, source TEXT NOT NULL,
            PRIMARY KEY (day, endpoint, time_us, kind, quantity, tier)) WITHOUT ROWID;
CREATE TABLE ties (name TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "ties" VALUES('role','shard 1/2');
INSERT INTO "ties" VALUES('identity','318e088d430735c9');
INSERT INTO "ties" VALUES('controller','32bede2e179e9f65');
CREATE TABLE versions (room TEXT PRIMARY KEY, version INTEGER NOT NULL);
INSERT INTO "versions" VALUES('kernel',1);
INSERT INTO "versions" VALUES('fleet',2);
INSERT INTO "versions" VALUES('usp',1);
INSERT INTO "versions" VALUES('controller',1);
INSERT INTO "versions" VALUES('metering',1);
INSERT INTO "versions" VALUES('endpoint',1);
INSERT INTO "versions" VALUES('endpoint_metering',1);
INSERT INTO "versions" VALUES('meter',1);
INSERT INTO "versions" VALUES('mdms',1);
INSERT INTO "versions" VALUES('inventory',1);
INSERT INTO "versions" VALUES('g3',1);
COMMIT;
