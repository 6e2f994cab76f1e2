apiVersion: v2
name: replistore
description: An operator for replicated Redis-compatible stores, with one writer at all times and failover in about a second
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
keywords: [redis, replication, failover, operator]
annotations:
  artifacthub.io/license: Apache-2.0
