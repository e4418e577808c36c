#!/bin/sh
# Creates or upgrades Temporal's tables in its two databases. Safe to run again.
# Reads SQL_HOST, SQL_PORT, SQL_USER and SQL_PASSWORD.
set -eu

migrate() {
  "${TEMPORAL_SQL_TOOL:-temporal-sql-tool}" --plugin postgres12 --database "$1" setup-schema --version 0.0
  "${TEMPORAL_SQL_TOOL:-temporal-sql-tool}" --plugin postgres12 --database "$1" \
    update-schema --schema-name "postgresql/v12/$2"
}

migrate temporal temporal
migrate temporal_visibility visibility
