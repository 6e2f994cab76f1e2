package clients;

import java.util.Scanner;
import java.util.function.LongSupplier;

/** What the Java programs share: where the store is, and the loop that the tests drive. */
final class Steps {
  static final String HOST = "127.0.0.1";
  static final int PORT = Integer.parseInt(System.getenv("STORE_PORT"));
  static final String PASSWORD = System.getenv("STORE_PASSWORD");
  static final String KEY = System.getenv("KEY");
  static final String SENTINEL_PORT = System.getenv("SENTINEL_PORT");
  static final String MASTER_NAME = System.getenv("MASTER_NAME");

  private Steps() {}

  static void serve(LongSupplier step) {
    for (var lines = new Scanner(System.in); lines.hasNextLine(); lines.nextLine()) {
      try {
        System.out.println(step.getAsLong());
      } catch (RuntimeException error) {
        System.out.println("error " + error.toString().replace('\n', ' '));
      }
    }
  }
}
