import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Properties;
import java.util.UUID;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.TimeWindows;

/** Kafka Streams, counting by the record's key: BOOTSTRAP TOPIC EVENTS STATE_FOLDER. It parses no JSON. */
public class WindowedCount {
    static long seen, startMillis, startCpu;

    static long cpuNanos() {
        return ProcessHandle.current().info().totalCpuDuration().orElseThrow().toNanos();
    }

    static void note(long wanted) {
        if (seen++ == 0) {
            startMillis = System.currentTimeMillis();
            startCpu = cpuNanos();
        }
        if (seen < wanted) return;
        try {
            String peak = Files.readString(Path.of("/proc/self/status")).split("VmHWM:")[1].trim().split("\\s")[0];
            System.out.println("{\"events\":" + seen + ",\"start\":" + startMillis / 1e3
                + ",\"end\":" + System.currentTimeMillis() / 1e3 + ",\"cpu\":" + (cpuNanos() - startCpu) / 1e9
                + ",\"mib\":" + Long.parseLong(peak) / 1024 + "}");
        } catch (java.io.IOException error) {
            throw new RuntimeException(error);
        }
        Runtime.getRuntime().halt(0);
    }

    public static void main(String[] arguments) {
        Properties settings = new Properties();
        settings.put("bootstrap.servers", arguments[0]);
        settings.put("application.id", UUID.randomUUID().toString());
        settings.put("state.dir", arguments[3]);
        settings.put("num.stream.threads", 1);
        settings.put("statestore.cache.max.bytes", 100 << 20);
        long wanted = Long.parseLong(arguments[2]);

        StreamsBuilder builder = new StreamsBuilder();
        builder.stream(arguments[1], Consumed.with(Serdes.String(), Serdes.ByteArray()))
            .peek((key, value) -> note(wanted))
            .groupByKey()
            .windowedBy(TimeWindows.ofSizeAndGrace(Duration.ofMinutes(1), Duration.ofSeconds(10)))
            .count(Materialized.with(Serdes.String(), Serdes.Long()));
        new KafkaStreams(builder.build(), settings).start();
    }
}
