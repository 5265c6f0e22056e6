"""OTLP as the OpenTelemetry SDK encodes it."""

import base64
import json

from google.protobuf.json_format import MessageToDict
from opentelemetry.exporter.otlp.proto.common.log_encoder import encode_logs
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.sdk.logs import LoggerProvider
from opentelemetry.sdk.logs.export import InMemoryLogRecordExporter, SimpleLogRecordProcessor
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter


def logs(services):
    """`services` maps each service's name to its records, as arguments of `Logger.emit`."""
    exporter = InMemoryLogRecordExporter()
    for name, records in services.items():
        provider = LoggerProvider(Resource({"service.name": name}), shutdown_on_exit=False)
        provider.add_log_record_processor(SimpleLogRecordProcessor(exporter))
        for arguments in records:
            provider.get_logger("shop.web", "1.2").emit(**arguments)
    return encode_logs(exporter.get_finished_logs())


def spans(record):
    """`record` gets a tracer."""
    exporter = InMemorySpanExporter()
    provider = TracerProvider(resource=Resource({"service.name": "shop"}), shutdown_on_exit=False)
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    record(provider.get_tracer("shop.web"))
    return encode_spans(exporter.get_finished_spans())


def as_protobuf(request):
    return request.SerializeToString()


def as_json(request):
    """As the specification has it: ids in hex, and enums as numbers. The Collector adds no spaces."""

    def with_hex_ids(members):
        return {n: base64.b64decode(v).hex() if n.endswith("Id") else v for n, v in members.items()}

    printed = json.dumps(MessageToDict(request, use_integers_for_enums=True))
    return json.dumps(json.loads(printed, object_hook=with_hex_ids), separators=(",", ":")).encode()


def as_printed(request):
    """As Protobuf's own printer has it."""
    return json.dumps(MessageToDict(request, preserving_proto_field_name=True), indent=2).encode()


ENCODINGS = [as_protobuf, as_json, as_printed]
