-- A transaction at a pin sees none of the writes that follow the pin.
CREATE TABLE test (x int);
INSERT INTO test VALUES ('1'), ('2'), ('3'), ('4');
PIN;
DELETE FROM test WHERE x=4;
DELETE FROM test WHERE x=3;
INSERT INTO test VALUES ('5');
BEGIN READ ONLY SNAPSHOTID 2;
SELECT * FROM test;
COMMIT;
UNPIN 2;
