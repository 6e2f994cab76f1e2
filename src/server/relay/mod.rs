//! Passing a client's bytes to another server and back, without reading them.
//!
//! What takes care is the end. A client that never sends a request twice sees an error if its connection closes with one
//! under way, but not if it finds the connection closed before it sends. So a relay ends right behind a reply, and the
//! end of the connection travels in the same packet as the last bytes of that reply.

mod pipe;

use std::future::pending;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

pub use self::pipe::{Pipe, has_ended};

const BUFFER_BYTES: usize = 16 * 1024;
/// A connection younger than this may still be logging in, and its client would not check it before the next request.
const HANDSHAKE: Duration = Duration::from_millis(200);
/// How long a connection that must end waits for a reply to end behind. After that it counts as idle.
pub const LAST_CALL: Duration = Duration::from_millis(500);

/// Runs until the server ends the connection, or until `retire` asks for its end. That future yields how long to wait
/// for the replies that are still owed.
pub async fn relay(client: Pipe, server: Pipe, retire: impl Future<Output = Duration>) {
    let (began, is_retiring, answered) = (Instant::now(), AtomicBool::new(false), Notify::new());
    let last_call = async {
        let drain = retire.await;
        sleep_until(began + HANDSHAKE).await;
        is_retiring.store(true, Relaxed);
        let _ = timeout(LAST_CALL, answered.notified()).await;
        drain
    };
    let requests = async {
        let drain = tokio::select! {
            _ = pass_requests(&client, &server) => Duration::ZERO,
            drain = last_call => drain,
        };
        // The server answers what it has run, runs no more, and closes: so no client is left in doubt about a write.
        server.end_output();
        sleep(drain).await;
    };
    let is_last = || is_retiring.load(Relaxed).then(|| answered.notify_one()).is_some();
    tokio::select! {
        () = requests => {}
        _ = pass_replies(&server, &client, is_last) => {}
    }
    client.close().await;
}

/// Returns only if the client is gone. One that has ended its own half may still want its replies.
async fn pass_requests(client: &Pipe, server: &Pipe) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER_BYTES];
    while let count @ 1.. = client.read(&mut buffer).await?
        && server.write(&buffer[..count]).await.is_ok()
    {}
    server.end_output();
    pending().await
}

async fn pass_replies(server: &Pipe, client: &Pipe, is_last: impl Fn() -> bool) -> io::Result<()> {
    // The spare byte lets even a full read be followed by a look for the end.
    let mut buffer = vec![0; BUFFER_BYTES + 1];
    while let count @ 1.. = server.read(&mut buffer[..BUFFER_BYTES]).await? {
        let more = server.try_read(&mut buffer[count..]).unwrap_or(Some(0));
        if is_last() || more == Some(0) {
            client.cork();
        }
        client.write(&buffer[..count + more.unwrap_or(0)]).await?;
    }
    Ok(())
}
