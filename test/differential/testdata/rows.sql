DELETE FROM regions WHERE id < 1000;
DELETE FROM users WHERE id < 1000;
DELETE FROM items WHERE id < 1000;
DELETE FROM bids WHERE item < 1000;
DELETE FROM events WHERE id < 1000;
INSERT INTO regions VALUES (1, 'north'), (2, 'south');
INSERT INTO users VALUES
  (10, 'a@x', 'ann', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 1),
  (20, 'b@x', 'bob', 'b0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 2),
  (30, 'c@x', 'cy', NULL, NULL);
INSERT INTO items VALUES
  (1, 10, 'lamp', 1.0, 'open', '{"a":1}', '(1,1)'), (2, 20, 'desk', 2, 'sold', NULL, NULL),
  (3, 10, 'rug', 3, 'open', NULL, NULL), (4, NULL, 'pen', 4, 'open', NULL, NULL);
INSERT INTO bids VALUES (1, 1, 20, 5), (1, 2, 30, 6), (2, 1, 10, 7);
INSERT INTO events VALUES (1, 1, 10, 'x'), (1, 2, 10, 'y'), (2, 1, 20, 'z'), (2, 2, 30, 'w');
