apiVersion: v2
name: symnorm
description: Differentially private statistics for Kafka topics
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
keywords: [differential-privacy, kafka, prometheus]
