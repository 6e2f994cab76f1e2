package clients;

import io.lettuce.core.RedisClient;
import io.lettuce.core.RedisURI;

/** Counts with Lettuce. */
final class Count {
  private Count() {}

  public static void main(String[] arguments) {
    var address =
        Steps.SENTINEL_PORT == null
            ? RedisURI.Builder.redis(Steps.HOST, Steps.PORT)
            : RedisURI.Builder.sentinel(
                Steps.HOST, Integer.parseInt(Steps.SENTINEL_PORT), Steps.MASTER_NAME);
    try (var client = RedisClient.create(address.withPassword(Steps.PASSWORD).build())) {
      var commands = client.connect().sync();
      Steps.serve(() -> commands.incr(Steps.KEY));
    }
  }
}
