package clients;

import org.redisson.Redisson;
import org.redisson.api.RedissonClient;
import org.redisson.config.Config;

/** Counts under a Redisson lock, which a second client must not get until the end. */
final class Lock {
  private Lock() {}

  public static void main(String[] arguments) {
    var holder = connect();
    var rival = connect();
    try {
      var held = holder.getLock(Steps.KEY + ":lock");
      var wanted = rival.getLock(held.getName());
      held.lock();
      Steps.serve(
          () -> {
            check(!wanted.tryLock(), "a second client got the lock");
            return holder.getAtomicLong(Steps.KEY).incrementAndGet();
          });
      held.unlock();
      check(wanted.tryLock(), "the lock was not released");
    } finally {
      holder.shutdown();
      rival.shutdown();
    }
  }

  private static RedissonClient connect() {
    var config = new Config().setPassword(Steps.PASSWORD);
    if (Steps.SENTINEL_PORT == null) {
      config.useSingleServer().setAddress("redis://" + Steps.HOST + ":" + Steps.PORT);
    } else {
      config
          .useSentinelServers()
          .setMasterName(Steps.MASTER_NAME)
          .addSentinelAddress("redis://" + Steps.HOST + ":" + Steps.SENTINEL_PORT);
    }
    return Redisson.create(config);
  }

  private static void check(boolean condition, String failure) {
    if (!condition) {
      throw new AssertionError(failure);
    }
  }
}
