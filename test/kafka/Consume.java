import java.time.Duration;
import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.errors.RetriableException;
import org.apache.kafka.common.protocol.Errors;
import org.apache.kafka.common.serialization.StringDeserializer;

/** Prints each error code, and the records of each topic as Kafka's own consumer reads them. Arguments: broker, topics. */
public class Consume {
  public static void main(String[] args) {
    for (Errors error : Errors.values()) {
      System.out.println("code " + error.code() + " " + error + " " + (error.exception() instanceof RetriableException));
    }

    var text = new StringDeserializer();
    try (var consumer = new KafkaConsumer<>(Map.of("bootstrap.servers", args[0], "fetch.max.wait.ms", 20), text, text)) {
      for (int at = 1; at < args.length; at++) {
        var partition = new TopicPartition(args[at], 0);
        consumer.assign(List.of(partition));
        consumer.seek(partition, 0);
        long end = consumer.endOffsets(List.of(partition)).get(partition);
        while (consumer.position(partition) < end) {
          for (var record : consumer.poll(Duration.ofMillis(100))) {
            System.out.println(args[at] + " " + record.key() + " " + record.value());
          }
        }
      }
    }
  }
}
