#!/bin/sh
# Creates Toolgate's namespace and search attributes, and waits until they can be used. Safe to run again.
# Reads TEMPORAL_ADDRESS and TEMPORAL_NAMESPACE. RETENTION applies only when the namespace is created.
set -eu

cli() {
  "${TEMPORAL_CLI:-temporal}" "$@" --command-timeout 20s
}

# The server may still be starting, and it takes some seconds to notice a new namespace or attribute.
patiently() {
  tries=0
  until output=$("$@" 2>&1); do
    tries=$((tries + 1))
    if [ "$tries" -ge 90 ]; then
      echo "$output" >&2
      exit 1
    fi
    sleep 1
  done
}

ensure_namespace() {
  cli operator namespace describe --namespace "$TEMPORAL_NAMESPACE" ||
    cli operator namespace create --namespace "$TEMPORAL_NAMESPACE" --retention "${RETENTION:-168h}"
}

patiently ensure_namespace
patiently cli operator search-attribute create \
  --name ToolgateTool --type Keyword \
  --name ToolgateSession --type Keyword \
  --name ToolgateStatus --type Keyword
patiently cli workflow count --query "ToolgateTool = '-' AND ToolgateSession = '-' AND ToolgateStatus = '-'"
echo "Namespace $TEMPORAL_NAMESPACE is ready."
