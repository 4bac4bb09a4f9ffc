import java.util.Map;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;
import org.springframework.kafka.support.serializer.JsonSerializer;

/** Writes to the topics PREFIX-gzip and so on with Kafka's own producer. Arguments: broker, PREFIX, keys. */
public class Produce {
  public record OrderPlaced(String id, int quantity) {}

  public static void main(String[] args) throws Exception {
    String broker = args[0], prefix = args[1];
    var text = new StringSerializer();

    for (String codec : new String[] {"gzip", "snappy", "lz4", "zstd"}) {
      Map<String, Object> settings = Map.of(
          "bootstrap.servers", broker, "compression.type", codec, "linger.ms", 60_000, "batch.size", 900_000);
      try (var producer = new KafkaProducer<>(settings, text, text)) {
        // Enough for a batch to span several blocks of each codec.
        for (int n = 0; n < 500; n++) {
          producer.send(new ProducerRecord<>(prefix + "-" + codec, "k", n + " größe".repeat(100)));
        }
      }
    }

    try (var producer = new KafkaProducer<>(Map.of("bootstrap.servers", broker), text, text)) {
      for (int at = 2; at < args.length; at++) {
        String key = new String(java.util.HexFormat.of().parseHex(args[at]), "UTF-8");
        int partition = producer.send(new ProducerRecord<>(prefix + "-keys", key, "0")).get().partition();
        System.out.println("partition " + partition);
      }
    }

    Map<String, Object> transactional = Map.of("bootstrap.servers", broker, "transactional.id", prefix);
    try (var producer = new KafkaProducer<>(transactional, text, text)) {
      producer.initTransactions();
      for (int n = 0; n < 4; n++) {
        producer.beginTransaction();
        producer.send(new ProducerRecord<>(prefix + "-transactions", "k", String.valueOf(n))).get();
        if (n % 2 == 0) producer.commitTransaction();
        else producer.abortTransaction();
      }
    }

    var spring = new JsonSerializer<OrderPlaced>();
    try (var producer = new KafkaProducer<>(Map.of("bootstrap.servers", broker), text, spring)) {
      producer.send(new ProducerRecord<>(prefix + "-spring", "o-1", new OrderPlaced("o-1", 3))).get();
    }
  }
}
