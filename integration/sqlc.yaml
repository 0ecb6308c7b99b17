version: "2"
sql:
  - engine: postgresql
    schema: testdata/schema.sql
    queries: testdata/queries.sql
    gen:
      go:
        package: shop
        out: internal/shop
        emit_prepared_queries: true
