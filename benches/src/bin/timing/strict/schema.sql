-- Reads go to the first 1,024 products. Each is about 150 bytes as JSON.
CREATE TABLE brands (id int PRIMARY KEY, name text NOT NULL);
INSERT INTO brands SELECT id, 'Brand ' || id FROM generate_series(0, 99) AS id;

CREATE TABLE products (
    id          int PRIMARY KEY,
    version     int NOT NULL DEFAULT 0,
    brand_id    int NOT NULL,
    name        text NOT NULL,
    cents       bigint NOT NULL DEFAULT 1999,
    description text NOT NULL DEFAULT 'Sturdy, light and easy to keep clean. ',
    labels      text[] NOT NULL DEFAULT '{label-0,label-1}'
) WITH (fillfactor = 50);
INSERT INTO products (id, brand_id, name)
SELECT id, id % 100, 'Product ' || id FROM generate_series(0, 9999) AS id;

CREATE TABLE labels (product_id int, label text, PRIMARY KEY (product_id, label));
INSERT INTO labels SELECT id, 'label-' || n FROM products, generate_series(0, 4) AS n;

-- Nobody writes here. It gives each of many caches a trigger for the source to check.
CREATE TABLE shelves (id int PRIMARY KEY);
