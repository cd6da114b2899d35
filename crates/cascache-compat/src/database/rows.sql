-- The user 3 is left for a test to insert.
INSERT INTO users VALUES
    (1, 'é:1', 'Ada1', 'free'),
    (2, 'é:2', 'Ada2', 'free'),
    (4, 'é:4', 'Ada4', 'free'),
    (5, 'é:5', 'Ada5', 'free');
INSERT INTO settings VALUES (1, 'light');
