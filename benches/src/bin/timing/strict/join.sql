-- Product $1 with its brand and its five labels.
SELECT p.id, p.version, b.name || ' ' || p.name, p.cents, p.description, array_agg(l.label)
FROM products AS p
JOIN brands AS b ON b.id = p.brand_id
JOIN labels AS l ON l.product_id = p.id
WHERE p.id = $1
GROUP BY p.id, b.id
