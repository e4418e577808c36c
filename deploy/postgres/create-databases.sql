-- Run once by psql, when the Postgres volume is new. Toolgate and Temporal each get a role that cannot open
-- the other's databases, so Temporal's password is no way into the ledger or the audit log.
\getenv toolgate_password TOOLGATE_DB_PASSWORD
\getenv temporal_password TEMPORAL_DB_PASSWORD

create role toolgate login password :'toolgate_password';
create role temporal login password :'temporal_password';

create database toolgate owner toolgate;
create database temporal owner temporal;
create database temporal_visibility owner temporal;

revoke all on database toolgate, temporal, temporal_visibility from public;
