-- Rows that no case touches.
INSERT INTO regions SELECT n, 'r' FROM generate_series(1000, 1020) n;
INSERT INTO users SELECT n, n, n, NULL, 1000 + n % 20 FROM generate_series(1000, 1500) n;
INSERT INTO items SELECT n, 1000 + n % 500, 'i', n, 'lost' FROM generate_series(1000, 3000) n;
INSERT INTO bids SELECT 1000 + n / 3, n % 3, 1000 + n % 500, 1 FROM generate_series(0, 5000) n;
INSERT INTO events SELECT n, n % 3, 1000 + n % 500, 'e' FROM generate_series(1000, 3000) n;
ANALYZE;
